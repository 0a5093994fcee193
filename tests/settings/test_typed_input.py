"""What people type into settings and flags: durations, node ids, paths, and slips of the keyboard."""

import json
from importlib.metadata import version

import pytest
from support import run

from supervisor.errors import InputError
from supervisor.settings.durations import parse_duration
from supervisor.settings.load import load


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("15 min", 900), ("2h", 7200), ("1.1 H", 3960), ("1h 30min", 5400), ("1h30m", 5400), ("250ms", 0.25),
        (" 2\u00a0days ", 172800), (".5 s", 0.5), ("1 week", 604800),
    ],
)  # fmt: skip
def test_a_duration_may_have_a_unit(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "min", "1h 30", "-5 min", "1 month", "1:30", "1e3 s", "5 kg", "1 000 s"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(ValueError, match=r'is not a duration.*"15 min"'):
        parse_duration(text)


def test_durations_in_settings_keep_their_ranges():
    typed = ["supervisor.period=15 min", "journal.keep_days=2w", "emulator.scenarios.step.duration='2h'"]
    settings = load("williams-otto", typed).settings
    assert (settings.supervisor.period, settings.journal.keep_days) == (900, 14)
    assert settings.emulator.scenarios["step"].duration == 7200
    for override, message in (
        ("opcua.timeout=2 min", "opcua.timeout: should be less than or equal to 60"),
        ("supervisor.shed_after=0 s", "greater than 0"),
        ("supervisor.period=1,5 h", "a decimal mark is a point"),
    ):
        with pytest.raises(InputError, match=message):
            load("williams-otto", [override])


def test_a_duration_in_a_flag_may_have_a_unit():
    done = run("plant-emulator", "simulate", "williams-otto", "--strategy=none", "--until", "1 min", "--json")
    assert json.loads(done.stdout)["until"] == 60
    assert "not a duration" in run("plant-emulator", "simulate", "williams-otto", "--until=2x", status=2).stderr


@pytest.mark.parametrize(("program", "command"), [("rto-supervisor", "design"), ("plant-emulator", "serve")])
def test_both_programs_give_their_version_and_their_help(program, command):
    assert run(program, "--version").stdout == f"{program} {version('rto-supervisor')}\n"
    assert f" {command} [OPTIONS]" in run(program, command, "-h").stdout


def test_a_decimal_comma_in_a_flag_is_named():
    assert "decimal mark" in run("rto-supervisor", "optimize", "williams-otto", "--at", "Fa = 1,5", status=2).stderr
