"""Settings: as people save them, as they get them wrong, and as a fuzzer mangles them."""

import codecs
import tomllib
from contextlib import suppress
from uuid import UUID

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import RUNNABLE, run

from supervisor.errors import InputError
from supervisor.settings.load import bundled_examples, load
from supervisor.settings.messages import validate
from supervisor.settings.root import MOST_SETPOINTS, Settings
from supervisor.settings.tables.node import NodeAddress, parse_node

TEXT = bundled_examples()["williams-otto"].read_text().replace("TC102.SP", "Kühler.SP") + "# °C\n"


def saved(tmp_path, data):
    (tmp_path / "unit.toml").write_bytes(data)
    return tmp_path / "unit.toml"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8-sig"),
        (b"", "utf-16"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-32"),
    ],
)
def test_windows_encodings_load_like_any_other(tmp_path, mark, encoding, ending):
    clean = load(saved(tmp_path, TEXT.encode())).settings
    assert load(saved(tmp_path, mark + TEXT.replace("\n", ending).encode(encoding))).settings == clean


def test_a_code_page_is_tolerated_in_comments_but_never_guessed_in_a_tag(tmp_path):
    assert load(saved(tmp_path, TEXT.replace("Kühler", "Cooler").encode("cp1252"))).settings.supervisor.period == 4
    with pytest.raises(InputError, match=r"line \d+: .*save it as UTF-8"):
        load(saved(tmp_path, TEXT.encode("cp1252")))


def test_all_faults_are_listed_at_once():
    wrong = ["supervisor.perod=3", "setpoints.Fb.max_step=-1", "measurements.Fx.critical=true", "opcua.url=http://x"]
    done = run("rto-supervisor", "optimize", "williams-otto", *(f"--set={one}" for one in wrong), status=2)
    for part in (
        "did you mean 'period'",
        "setpoints.Fb.max_step: should be greater than 0",
        "no variable 'Fx'",
        "opc.tcp://",
    ):
        assert part in done.stderr


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("supervisor.period='4'", "without quotes"),
        ("supervisor.period=nan", "finite"),
        ("supervisor.mode=closed", "'advisory' or 'closed-loop'"),
        ("setpoints.Fb.max_step=true", "valid number"),
        ("setpoints.Fb.mx_step=1", "did you mean 'max_step'"),
        ("setpoints.Fb.min=9", "min 9 is above max 7"),
        ("setpoints.Fb={min = 8, max = 9}", "does not overlap"),
        ("setpoints.Fb.deadband=0.015", "small share"),
        ("setpoints.Fa.max_step=1", "m.disturbance()"),
        ("setpoints.XG.max_step=1", "manipulates"),
        ("setpoints.XG.manipulates=Tr", "already set by the set-point Tr"),
        ("setpoints.Fb.node=nsu=urn:plant;s=TC102.SP", "already written as"),
        ("handshake.heartbeat=nsu=urn:plant;s=RTO.Enable", "already written as"),
        ("measurements.Fa.node=FI100", "not a node id"),
        ('measurements.Fa.node="ns=2;s=FI100\\n"', "white space"),
        ("measurements.Fa.scale=0", "scale cannot be 0"),
        ("plant.values.fa=1", "did you mean 'Fa'"),
        ("plant.limits.Tr.max=60", "min 70 is above max 60"),
        ("plant.model=wiliams-otto", "did you mean 'williams-otto'"),
        ("plant.model=missing.py", "cannot read"),
        ("opcua.username=rto", "never sent over a plain channel"),
        ("emulator.scenarios.step.changes=[{name = 'Fb', to = 4}]", "follows a set-point"),
        ("emulator.scenarios.step.changes=[{name = 'Fa', too = 4}]", "changes[1].too: unknown key; did you mean 'to'"),
        ("supervisor.period.x=1", "period is a value, not a table"),
        ("period", "table.key=value"),
    ],
)
def test_a_fault_is_named(override, expected):
    with pytest.raises(InputError) as caught:
        load("williams-otto", [override])
    assert expected in str(caught.value)


def test_a_password_in_the_url_is_refused_without_being_repeated():
    with pytest.raises(InputError, match="does not belong in the url") as caught:
        load("williams-otto", ["opcua.url=opc.tcp://rto:hunter2@127.0.0.1:4840", "opcua.password=hunter2"])
    assert "hunter2" not in str(caught.value)


def test_a_typing_slip_gets_its_line_and_a_hint(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*single quotes"):
        load(saved(tmp_path, b'[plant]\nmodel = "C:\\Users\\me\\unit.py"\n'))


def test_tables_are_required_only_by_the_commands_that_use_them(tmp_path):
    config = saved(tmp_path, b'[plant]\nmodel = "williams-otto"\n')
    assert "928.70" in run("rto-supervisor", "optimize", config).stdout
    complaint = run("rto-supervisor", "run", config, status=2).stderr
    assert "supervisor.period: missing" in complaint
    assert "setpoints: missing" in complaint


def test_paths_are_relative_to_the_file_and_units_never_share_a_default_journal(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))
    config = saved(tmp_path, TEXT.encode())
    (tmp_path / "other").mkdir()
    assert load(config, ["supervisor.state_dir=state"]).state_dir == tmp_path / "state"
    monkeypatch.chdir(tmp_path / "other")
    assert load("williams-otto", ["supervisor.state_dir=state"]).state_dir == tmp_path / "other/state"
    assert load(config).state_dir.is_relative_to(tmp_path / "xdg")
    assert load(config).state_dir != load(saved(tmp_path / "other", TEXT.encode())).state_dir
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/unit")
    assert str(load(config).state_dir) == "/var/lib/unit"


def test_too_many_set_points_are_refused(tmp_path):
    many = "".join(f"[setpoints.u{i}]\n" for i in range(MOST_SETPOINTS + 1))
    with pytest.raises(InputError, match=f"at most {MOST_SETPOINTS}"):
        load(saved(tmp_path, f'[plant]\nmodel = "evaporator"\n{many}'.encode()))


@pytest.mark.parametrize(
    "address",
    [
        NodeAddress(3, '"DB1"."Flow;x"'),
        NodeAddress("urn:a;b%20", "|var|PLC.Application.x"),
        NodeAddress(0, 2259),
        NodeAddress(1, UUID(int=7)),
        NodeAddress(2, b"\x00\xff"),
    ],
)
def test_node_ids_are_kept_verbatim(address):
    assert parse_node(str(address)) == address


@pytest.mark.parametrize("name", RUNNABLE)
def test_every_bundled_example_can_be_run(name):
    load(name).require_cycle(connected=True)


def paths(value, prefix=()):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield (*prefix, key)
        yield from paths(item, (*prefix, key))


DOCUMENTS = [tomllib.loads(path.read_text()) for path in bundled_examples().values()]
KEYS = sorted({".".join(path) for document in DOCUMENTS for path in paths(document)} | set(Settings.model_fields))
SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=6) | st.dates() | st.sampled_from(["Fa", "XG"])
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["min", "node", "name", "x"]), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3))
def test_any_document_gives_settings_or_problems(tmp_path_factory, changes):
    document = tomllib.loads(TEXT)
    for key, value in changes.items():
        *tables, last = key.split(".")
        holder = document
        for table in tables:
            holder = (
                holder[table] if isinstance(holder.get(table), dict) else holder.__setitem__(table, {}) or holder[table]
            )
        holder[last] = value
    found, problems, _ = validate(Settings, document, tmp_path_factory.getbasetemp())
    assert found is not None or problems
    assert all(": " in problem for problem in problems)


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, len(TEXT)), st.integers(0, 12), st.binary(max_size=4)), min_size=1, max_size=3)
)
def test_any_bytes_give_settings_or_a_message(tmp_path_factory, cuts):
    data = TEXT.encode()
    for start, length, filling in cuts:
        data = data[:start] + filling + data[start + length :]
    with suppress(InputError):
        assert load(saved(tmp_path_factory.getbasetemp(), data)).model.name == "williams-otto"


@settings(max_examples=300)
@given(
    st.sampled_from(KEYS),
    st.text(max_size=8) | st.sampled_from(["inf", "-1", "0", "1e308", "[]", "{}", "'XG'", "['Fa']", "9" * 400]),
)
def test_any_override_gives_settings_or_a_message(key, text):
    with suppress(InputError):
        assert load("williams-otto", [f"{key}={text}"]).model.name == "williams-otto"
