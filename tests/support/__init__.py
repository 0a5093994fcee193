"""What the tests share: configurations on disk, runs in virtual time, and real processes."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from textwrap import dedent

from plant_emulator import truth
from plant_emulator.simulation import leave_alone, supervise
from supervisor.settings.load import bundled_examples, load

ROOT = Path(__file__).resolve().parents[2]
ENV = os.environ | {"PYTHONPATH": str(ROOT)}
PROGRAMS = {"rto-supervisor": "supervisor", "plant-emulator": "plant_emulator"}
# Some bundled examples serve only a study.
RUNNABLE = [name for name, path in bundled_examples().items() if "[supervisor]" in path.read_text()]
PATIENCE = 120  # seconds; reached only by a test that is failing


def unit(folder, model, settings=""):
    """Write a user's model (the body of build(), which must make `m`) and settings; return the settings' path."""
    body = "".join(f"    {line}\n" for line in dedent(model).strip().splitlines())
    (folder / "model.py").write_text(
        f"import casadi as ca\nfrom supervisor import Model\ndef build():\n{body}    return m\n"
    )
    path = folder / "unit.toml"
    path.write_text(f'[plant]\nmodel = "model.py"\n{dedent(settings)}', encoding="utf-8")
    return path


def simulate(config, strategy=None, *overrides, scenario=None, until=None, watch=None):
    """One strategy in virtual time, in this process. `watch(dcs, decision)` is called after each cycle."""
    setup = load(config, overrides)
    _, script = setup.scenario(scenario)
    arguments = (setup, script, truth.start(setup, script), until or script.duration)
    if strategy == "none":
        return leave_alone(*arguments, watch)
    return supervise(*arguments, strategy or setup.settings.supervisor.strategy, watch)


def command(program, *arguments):
    return [sys.executable, "-P", "-m", PROGRAMS[program], *map(str, arguments)]


def run(program, *arguments, status=0, **options):
    """Run a command to its end. It must exit with `status`, and never with a traceback."""
    done = subprocess.run(command(program, *arguments), capture_output=True, text=True, **{"env": ENV, **options})
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def run_json(program, *arguments, **options):
    return json.loads(run(program, *arguments, "--json", **options).stdout)


def wait_for(condition, describe=lambda: ""):
    """The condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"still waiting after {PATIENCE} s\n{describe()}"
        time.sleep(0.02)
    return found


class Process:
    """A child whose JSON lines are collected as `events`, and whose other output as `noise`. Use it in a `with`."""

    def __init__(self, arguments, **options):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.process = subprocess.Popen(arguments, text=True, **{"env": ENV, **pipes, **options})
        self.pid, self.events, self.noise = self.process.pid, [], []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def parse(self, line):
        return json.loads(line)

    def _read(self):
        for line in self.process.stdout:
            try:
                self.events.append(dict(self.parse(line)))
            except (ValueError, TypeError):
                self.noise.append(line)

    def all(self, event, after=0, **fields):
        wanted = {"event": event, **fields}
        return [one for one in self.events[after:] if all(one.get(key) == value for key, value in wanted.items())]

    def expect(self, event, where=lambda one: True, after=0, **fields):
        """Wait for the first such event at or after position `after`."""

        def found():
            alive = self._reader.is_alive()
            matches = [one for one in self.all(event, after, **fields) if where(one)]
            assert matches or alive, f"it ended without {event} {fields}\n{self.tail()}"
            return matches

        return wait_for(found, self.tail)[0]

    def tail(self):
        return "\n".join(map(str, [*self.events[-8:], *self.noise[-30:]]))

    def say(self, line):
        self.process.stdin.write(line + "\n")
        self.process.stdin.flush()

    def stop(self):
        """SIGTERM; returns the exit status."""
        self.process.terminate()
        return self.wait()

    def wait(self):
        status = self.process.wait(PATIENCE)
        self._reader.join(PATIENCE)
        return status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.wait()
        with suppress(BrokenPipeError):
            self.process.stdin.close()
        self.process.stdout.close()


def _sets(overrides):
    return [f"--set={override}" for override in overrides]


class Emulator(Process):
    """`serve` on a free loopback port. Its clock stands still until `go`; it reports `sample` and `write` events."""

    def __init__(self, config, *overrides, speed=50, scenario=None, port=0):
        chosen = [f"--scenario={scenario}"] if scenario else []
        super().__init__(
            command(
                "plant-emulator",
                "serve",
                config,
                "--piloted",
                f"--port={port}",
                f"--speed={speed}",
                *chosen,
                *_sets(overrides),
            )
        )

    @property
    def url(self):
        return self.expect("ready")["url"]

    def go(self):
        self.say("go")


class Daemon(Process):
    """`run`, with its log as `events`."""

    def __init__(self, config, url, state_dir, *overrides, speed=50, **options):
        sets = _sets([f"opcua.url={url}", f"supervisor.state_dir={state_dir}", *overrides])
        super().__init__(command("rto-supervisor", "run", config, f"--speed={speed}", *sets), **options)
