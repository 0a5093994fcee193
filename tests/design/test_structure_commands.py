"""`design structure` and `design flexibility` as a user runs them."""

import os
import pty
import signal
import subprocess
import sys
import tomllib
from contextlib import closing
from math import nan

import psutil
import pytest
from support import ENV, PROGRAMS, Process, command, run, run_json, unit, wait_for

from supervisor.design.structure.study import select
from supervisor.journal.codec import encode
from supervisor.journal.disturbances import MOST_RECORDS, recorded
from supervisor.journal.schema import open_to_write
from supervisor.settings.load import load

STRUCTURE, FLEXIBILITY = (("rto-supervisor", "design", name) for name in ("structure", "flexibility"))
# The command, with two worker processes however many cores this machine has.
ON_TWO_CORES = f"""
import runpy
from supervisor.executor import local

local.cores = lambda: 2
runpy.run_module("{PROGRAMS["rto-supervisor"]}", run_name="__main__")
"""


def test_the_json_is_the_same_on_all_cores_as_on_one_and_the_report_is_written(tmp_path):
    printed_json = run_json(*STRUCTURE, "evaporator", "--points=5", f"--report={tmp_path / 'r.html'}")
    alone = select(load("evaporator", ["design.points=5"]))
    assert (printed_json["bound"], printed_json["terms"]) == (pytest.approx(80932.1, abs=0.05), ["1", "F1"])
    assert [(tuple(row["held"]), row["laws"]) for row in printed_json["structures"]] == [
        (structure.controlled, structure.laws.listed() if structure.laws else {}) for structure in alone.structures
    ]
    assert [row["objective"] for row in printed_json["structures"][:3]] == pytest.approx(
        [80942.9, 80946.2, 80954.1], abs=0.05
    )
    assert {printed_json["structures"][-1][key] for key in ("objective", "loss", "flexibility")} == {None}
    assert list(tomllib.loads(printed_json["present_fragment"])["policy"]["laws"]) == ["C2", "P2"]
    assert "C2, T201" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_printed_fragment_runs_as_pasted(tmp_path):
    body = """
        m = Model("mixer")
        feed, strength = m.disturbance("feed", 10, deviation=2), m.disturbance("strength", 0, deviation=1)
        dose, x = m.input("dose", 5, min=0, max=20), m.state("x", 5)
        m.derivative(x, (dose + strength - x) / 20)
        m.minimize((x - feed / 2) ** 2)
    """
    config = unit(tmp_path, body, "[measurements.feed]\n[design]\ncandidates = ['x']\n")
    printed = run(*STRUCTURE, config).stdout
    scenario = "[emulator.scenarios.up]\nduration = 2000\nchanges = [{name='feed', to=12}, {name='strength', to=1}]\n"
    config.write_text(
        "supervisor.period = 10\n" + config.read_text() + scenario + printed[printed.index("# Settings") :]
    )
    printed_json = run_json("plant-emulator", "simulate", config, "--strategy=policy")
    assert printed_json["results"]["policy"]["final_values"]["x"] == pytest.approx(6, abs=1e-3)
    assert run_json(*FLEXIBILITY, config)["limit"].startswith("dose")


def test_no_usable_structure_is_status_one():
    printed_json = run_json(
        *STRUCTURE, "evaporator", "--points=3", "--order=0", '--set=design.candidates=["T201"]', status=1
    )
    assert {printed_json["status"], *(row["status"] for row in printed_json["structures"])} == {"infeasible"}


def test_flexibility_takes_a_law_and_writes_a_report(tmp_path):
    printed_json = run_json(
        *FLEXIBILITY,
        "fcc",
        "--hold=Trg=989.656,-1.013",
        "--hold=Tcy=1000",
        "--hold=Toil=640",
        f"--report={tmp_path / 'r.html'}",
    )
    assert (printed_json["index"], printed_json["limit"]) == (pytest.approx(1.914, abs=1e-3), "Tri1.min")
    assert printed_json["worst_case"] == pytest.approx({"Foil": 2904.7, "kc": 0.022601}, rel=1e-4)
    assert "Tri1.min" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_every_bad_hold_is_named_at_once():
    holds = [f"--hold={text}" for text in ("C2=x", "P3=1", "F1=10", "T2=nan", "P2=1,2,3,4,5,6,7")]
    errors = run(*FLEXIBILITY, "evaporator", *holds, status=2).stderr.splitlines()
    for error, words in zip(errors, ("NAME=NUMBER", "no variable", "disturbance", "NAME=NUMBER", "not 7"), strict=True):
        assert words in error


def test_a_long_journal_is_thinned_evenly_and_bad_readings_are_gaps(tmp_path):
    count = MOST_RECORDS + 2000
    records = ({"measured": {"F1": float(i)} if i % 10 else {}} for i in range(count))
    with closing(open_to_write(tmp_path)) as database, database:
        database.executemany(
            "INSERT INTO cycles (run, wall, time, mode, cause, reason, record) VALUES (1, ?, 0, '', '', '', ?)",
            ((i, encode(record)) for i, record in enumerate(records)),
        )
    assert recorded(tmp_path, ["F1"], [], 1e9)["F1"] == pytest.approx(
        [i if i % 10 else nan for i in range(0, count, 2)], nan_ok=True
    )
    assert recorded(tmp_path, ["F1"], [], 2) == {"F1": [count - 3, count - 2, count - 1]}


@pytest.mark.slow
def test_progress_goes_to_a_terminal_on_standard_error():
    ours, theirs = pty.openpty()
    arguments = command(*STRUCTURE, "evaporator", "--points=2", '--set=design.candidates=["C2"]', "--json")
    done = subprocess.run(arguments, stdout=subprocess.PIPE, stderr=theirs, env=ENV | {"TERM": "xterm"}, check=True)
    shown = os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    assert b"structures" in shown and done.stdout.startswith(b"{")


@pytest.mark.parametrize("ending", ["ctrl-c", pytest.param("kill", marks=pytest.mark.slow)])
def test_an_interrupted_study_leaves_no_process_behind(ending):
    arguments = [sys.executable, "-c", ON_TWO_CORES, *STRUCTURE[1:], "fcc", "--points=31", "--order=2"]
    with Process(arguments, start_new_session=True) as study:
        parent = psutil.Process(study.pid)
        wait_for(lambda: len(parent.children()) >= 2, study.tail)
        children = parent.children()
        if ending == "ctrl-c":
            os.killpg(study.pid, signal.SIGINT)
        else:
            study.process.kill()
        assert study.wait() != 0
        assert "Traceback" not in "".join(study.noise)
    wait_for(lambda: not any(map(running, children)))


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
