"""List what users and their programs depend on, one fact to a line.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/surface.py > tests/release/surface-0.1.0.txt

It lists whichever `supervisor` is on the path, so it imports only what has kept its place since release 0.1.0
(commit 9f813ef), and sees the rest from outside.
"""

import inspect
import io
import json
import os
import pkgutil
import re
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from queue import Queue
from threading import Thread
from typing import Literal, get_args, get_origin
from unittest.mock import patch
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import typer
from pydantic import BaseModel

import supervisor.cli

PROGRAMS = {"rto-supervisor": "supervisor.cli.main", "plant-emulator": "plant_emulator.cli"}
ROUTES = ("/", "/style.css", "/plotly.js", "/plots.js", "/page.js", "/page.json", "/metrics", "/health", "/absent")
# Commands that need no server, as typed. Those that fail show the exit statuses.
OFFLINE = (
    "rto-supervisor init starter",
    "rto-supervisor check williams-otto --offline --json",
    "rto-supervisor check williams-otto --offline --set=supervisor.perod=1 --json",
    "rto-supervisor optimize evaporator --json",
    "rto-supervisor optimize evaporator --at=F1=100 --json",
    "rto-supervisor optimize evaporator --no-such-flag",
    "rto-supervisor estimate evaporator --at=F1=10 --at=C2=35 --at=P2=56.2 --at=P100=400 --at=F200=230 --json",
    "rto-supervisor plan williams-otto-drto --set=drto.intervals=5 --json",
    "rto-supervisor replay williams-otto export.csv --json",
    "rto-supervisor design structure evaporator --points=2 --set=design.candidates=['C2','P2'] --json",
    "rto-supervisor design flexibility evaporator --hold=C2=36 --hold=P2=57 --json",
    "rto-supervisor design backoff evaporator-backoff --json",
    "rto-supervisor design operating-point evaporator-stochastic --json",
    "rto-supervisor status williams-otto --set=supervisor.state_dir=absent --json",
    "plant-emulator simulate williams-otto --until=40 --json",
)
# Commands that read a running daemon's journal.
READERS = ("status", "explain --recompute", "export", "export --rows=cycles", "report --output=report.html")
EXPORT = "Time,Fa\n" + "".join(f"2026-01-01 00:00:{second:02},1.9\n" for second in range(0, 40, 4))


def import_everything():
    for module in pkgutil.walk_packages(supervisor.__path__, "supervisor."):
        if not module.name.endswith("__main__"):
            import_module(module.name)


def model_methods():
    for name, method in inspect.getmembers(supervisor.Model, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            yield f"Model.{name}"
            for position, parameter in enumerate(inspect.signature(method).parameters.values()):
                place = "by keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {position}"
                yield f"Model.{name} takes {parameter.replace(annotation=parameter.empty)} {place}"


def commands():
    def walk(command, path):
        yield f"command {path}"
        for position, parameter in enumerate(command.params):
            option = parameter.param_type_name == "option"
            name = "/".join(parameter.opts) if option else f"argument {position + 1}"
            default = "required" if parameter.required else f"= {parameter.default}"
            kind = "flag" if option and parameter.is_flag else "repeatable" if parameter.multiple else "value"
            yield f"command {path}: {name} ({kind}) {default}"
        for name, inner in getattr(command, "commands", {}).items():
            yield from walk(inner, f"{path} {name}")

    import_everything()
    for program, module in PROGRAMS.items():
        yield from walk(typer.main.get_command(import_module(module).app), program)


def setting_fields(annotation, path=""):
    """(full path, pydantic's field) of each key. `*` is a name that the user chooses."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            key = f"{path}.{field.alias or name}".lstrip(".")
            yield key, field
            yield from setting_fields(field.annotation, key)
    for inner in get_args(annotation):
        yield from setting_fields(inner, f"{path}.*" if get_origin(annotation) is dict else path)


def settings():
    from supervisor.settings.root import Settings

    def choices(annotation):
        inner = get_args(annotation)
        return inner if get_origin(annotation) is Literal else [word for part in inner for word in choices(part)]

    for key, field in setting_fields(Settings):
        default = field.get_default(call_default_factory=True)
        shown = "is required" if field.is_required() else "is a table" if isinstance(default, BaseModel) else None
        yield f"setting {key} {shown or f'= {default!r}'}"
        if key not in ("supervisor.strategy", "estimation.method"):
            yield from (f"setting {key} may be {choice!r}" for choice in choices(field.annotation))
    # These two are open to extension, so their types do not list their choices.
    for table, key, names in (
        ("supervisor", "strategy", ("rte", "rto", "drto", "policy")),
        ("estimation", "method", ("auto", "steady", "filter")),
    ):
        for name in names:
            Settings.model_validate({"plant": {"model": "any"}, table: {key: name}})
            yield f"setting {table}.{key} may be {name!r}"


def events():
    from supervisor.events import CATALOGUE

    import_everything()
    for event in CATALOGUE.values():
        subject = f", lasting, about {event.fields[:1]}" if event.lasting else ""
        yield f"event {event.name} is {event.level}{subject}"
        yield from (f"event {event.name} has {field}" for field in event.fields)


def json_fields(value, path=""):
    """The path of each field. A list's items are `[]`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            # What is in these depends on the moment, or on the path that a solver took.
            if key not in ("figures", "warnings", "hold_reasons", "violation", "notes", "memory"):
                yield from json_fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from json_fields(inner, f"{path}[]")


def results(line, *unlisted):
    """The exit status and the JSON fields of a command, which is run in this process to save its start-up."""
    arguments, output, status = [*line.split(), *unlisted], io.StringIO(), 0
    with patch.object(sys, "argv", arguments), redirect_stdout(output), redirect_stderr(io.StringIO()):
        try:
            import_module(PROGRAMS[arguments[0]]).main()
        except SystemExit as end:
            status = end.code or 0
    yield f"{line}: exits with {status}"
    if "--json" in arguments:
        name = " ".join(arguments[: 3 if arguments[1] == "design" else 2]) + (f" (exit {status})" if status else "")
        yield from (f"{name} gives {field}" for field in json_fields(json.loads(output.getvalue())))


def offline_results():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("export.csv").write_text(EXPORT)
        for line in OFFLINE:
            yield from results(line)


@contextmanager
def child(module, *arguments):
    """(the process, a function that waits for its next JSON line with the wanted fields)."""
    environment = os.environ | {"PYTHONPATH": str(Path(supervisor.__file__).parents[1])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command, lines = [sys.executable, "-P", "-m", module, *arguments], Queue()

    def await_event(wanted):
        while not ((line := lines.get(timeout=120)).startswith("{") and wanted(event := json.loads(line))):
            pass
        return event

    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        reader = Thread(target=lambda: [lines.put(line) for line in process.stdout])
        reader.start()
        try:
            yield process, await_event
        finally:
            process.kill()
            reader.join()


def served(page):
    opener = build_opener(ProxyHandler({}))
    for route in ROUTES:
        try:
            response = opener.open(page.rstrip("/") + route, timeout=60)
        except HTTPError as error:
            response = error
        with response:
            body = response.read().decode()
        yield f"GET {route} gives {response.status} {response.headers.get_content_type()}"
        if route == "/health":
            yield from (f"GET /health gives .{key}" for key in json.loads(body))
        if route == "/metrics":
            yield from (f"metric {name} is a {kind}" for name, kind in re.findall(r"# TYPE (\S+) (\S+)", body))
            for name, labels in re.findall(r"^(rto_\w+)(\{.*\})? ", body, re.MULTILINE):
                names = re.findall(r'(\w+)="', labels)
                yield f"metric {name} has the labels {names}"


def online_results():
    """A daemon in closed loop with the emulator, on loopback: creeping to a limit, then holding for a bad reading."""
    changed = ["plant.limits.XG.max=0.08", "setpoints.Tr.max_step=0.001", "supervisor.deadline=60", "opcua.timeout=30"]
    common = ["williams-otto", *(f"--set={setting}" for setting in changed)]
    scenario = '{duration = 1e4, start = {Fb = 5, Tr = 80}, faults = [{at = 4, fault = "bad", name = "Fa"}]}'
    serve = ["serve", *common, f"--set=emulator.scenarios.step={scenario}", "--piloted", "--port=0", "--speed=10"]
    with tempfile.TemporaryDirectory() as folder, chdir(folder), child("plant_emulator", *serve) as (emulator, heard):
        url = heard(lambda event: event["event"] == "ready")["url"]
        common += [f"--set=opcua.url={url}", "--set=supervisor.state_dir=state", "--set=monitor.port=0"]
        yield from results("rto-supervisor check --json", *common)
        yield from results("rto-supervisor browse --json", *common)
        secure = ["security=Basic256Sha256", "certificate=ours.der", "private_key=ours.pem", "trust_folder=."]
        yield from results("rto-supervisor certificate --json", *common, *(f"--set=opcua.{key}" for key in secure))
        with child("supervisor", "run", *common, "--speed=10") as (daemon, logged):
            page = logged(lambda event: str(event.get("url")).startswith("http"))["url"]
            for _ in range(4):
                logged(lambda event: event.get("writes"))
            yield from served(page)
            for command in READERS:
                name, *flags = command.split()
                yield from results(f"rto-supervisor {name} --json", *common, *flags)
            print("go", file=emulator.stdin, flush=True)
            for _ in range(3):
                logged(lambda event: event["event"] == "cycle" and event["mode"] == "holding")
            yield from served(page)
            yield from results("rto-supervisor status --json", *common)
            daemon.terminate()
            yield f"rto-supervisor run: exits with {daemon.wait()} on SIGTERM"
    with child("supervisor", "demo", "--until=20", "--speed=20", "--json") as (demo, printed):
        yield from (f"rto-supervisor demo gives {field}" for field in json_fields(printed(bool)))
        yield f"rto-supervisor demo: exits with {demo.wait()}"


SECTIONS = (model_methods, commands, settings, events, offline_results, online_results)

if __name__ == "__main__":
    for section in SECTIONS:
        print(f"[{section.__name__}]", *sorted(set(section())), sep="\n", flush=True)
