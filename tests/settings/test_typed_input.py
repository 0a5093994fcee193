"""What people type into settings and flags: durations, node ids, paths, and slips of the keyboard."""

import json
from importlib.metadata import version

import pytest
from support import run

from supervisor.errors import InputError
from supervisor.settings.durations import parse_duration
from supervisor.settings.load import load
from supervisor.settings.tables.node import parse_node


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


@pytest.mark.parametrize(
    ("shown", "standard"),
    [
        ("NS2|String|Area|FI100.PV", "ns=2;s=Area|FI100.PV"),
        ("NS0|Numeric|2259", "i=2259"),
        ("NS3|Guid|{00000000-0000-0000-0000-000000000007}", "ns=3;g=00000000-0000-0000-0000-000000000007"),
        ("NS1|Opaque|0x00ff", "ns=1;b=AP8="),
    ],
)
def test_a_node_id_may_be_written_as_uaexpert_shows_it(shown, standard):
    node = load("williams-otto", [f"measurements.Fa.node={shown}"]).settings.measurements["Fa"].node
    assert parse_node(node) == parse_node(standard)


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("measurements.Fa.node", r"ns=2;s=Unit\tank\flow"),
        ("supervisor.state_dir", r"runs\today"),
        ("plant.model", r"units\reactor.py"),
        ("emulator.model", r"units\true.py"),
        ("opcua.username", r"PLANT\rto"),
        ("opcua.url", r"opc.tcp://127.0.0.1:4840/ua\tags"),
    ],
)
def test_a_backslash_that_became_a_control_character_is_refused(key, text):
    with pytest.raises(InputError, match=rf"{key}: .*control character.*single quotes"):
        load("williams-otto", [f'{key}="{text}"'])


def test_a_backslash_between_single_quotes_is_kept_but_a_windows_drive_is_refused():
    settings = load("williams-otto", [r"measurements.Fa.node='ns=2;s=Unit\tank'"]).settings
    assert settings.measurements["Fa"].node == r"ns=2;s=Unit\tank"
    with pytest.raises(InputError, match="is a Windows path"):
        load("williams-otto", [r"supervisor.state_dir='E:\runs'"])


def test_a_unit_without_quotes_gets_advice_that_works(tmp_path):
    config, text = tmp_path / "unit.toml", '[plant]\nmodel = "evaporator"\n[supervisor]\nperiod = {}\n'
    config.write_text(text.format("15 min"))
    with pytest.raises(InputError, match='in quotes: "15 min"'):
        load(config)
    config.write_text(text.format('"15 min"'))
    assert load(config).period == 900


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", '"a b" '])
def test_a_key_of_endless_parts_is_refused_before_it_is_parsed(tmp_path, line, part):
    (tmp_path / "unit.toml").write_text("\n" + line.format(".".join([part] * 20_000)))
    with pytest.raises(InputError, match=r"line 2: .*limit of 100 dotted parts"):
        load(tmp_path / "unit.toml")


def model_file(folder, unit="kW", objective_unit="$/h"):
    (folder / "dosing.py").write_text(
        "from supervisor import Model\n"
        "def build():\n"
        "    m = Model('dosing')\n"
        f"    dose = m.input('dose', 1.0, min=0, max=9, unit={unit!r})\n"
        "    acid, base = m.state('[H+]', 1.0), m.algebraic('[OH-] out', 1.0)\n"
        "    m.derivative(acid, dose - acid)\n"
        "    m.equation(base - 2 * acid)\n"
        f"    m.minimize((base - m.disturbance('[NaOH] in', 6.0)) ** 2, unit={objective_unit!r})\n"
        "    return m\n"
    )
    (folder / "dosing.toml").write_text('[plant]\nmodel = "dosing.py"\n')
    return folder / "dosing.toml"


def test_a_name_may_start_with_a_bracket(tmp_path):
    values = json.loads(run("rto-supervisor", "optimize", model_file(tmp_path), "--json").stdout)["values"]
    assert (values["dose"], values["[OH-] out"]) == pytest.approx((3, 6), abs=1e-5)


@pytest.mark.parametrize("units", [{"unit": "kW\x1b[2J"}, {"objective_unit": "$/h\nmore"}])
def test_a_unit_with_a_control_character_is_refused_in_printable_words(tmp_path, units):
    with pytest.raises(InputError, match="control character") as caught:
        load(model_file(tmp_path, **units))
    assert str(caught.value).isprintable()
