"""`check` and `browse` against one emulator, which must see no write."""

import tomllib

import pytest
from support import Emulator, run, run_json
from support.mixer import faults, mixer


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    config = mixer(tmp_path_factory.mktemp("site"))
    with Emulator(
        config, "measurements.price={node = 'ns=2;s=Price'}", faults('{fault = "bad", name = "price"}')
    ) as emulator:
        yield [config, f"--set=opcua.url={emulator.url}", f"--set=supervisor.state_dir={config.parent / 'state'}"]
        assert not emulator.all("write")
        assert not (config.parent / "state").exists()


def check(plant, *overrides, status):
    return run_json("rto-supervisor", "check", *plant, *(f"--set={one}" for one in overrides), status=status)


def test_a_sound_configuration_has_no_problem(plant):
    found = check(plant, status=0)
    assert (found["problems"], found["warnings"]) == ([], [])
    assert found["comparison"] == {"T": pytest.approx({"plant": 26, "model": 26})}


def test_every_faulty_tag_is_reported_at_once(plant):
    problems = check(
        plant,
        "handshake.enable=nsu=urn:site;s=RTO.Enabled",
        "handshake.status=nsu=urn:sight;s=RTO.Status",
        "handshake.heartbeat=nsu=urn:site;s=RTO.Reason",
        "handshake.reason=nsu=urn:site;i=1001",
        "measurements.feed.index=7",
        "measurements.price={node = 'ns=2;s=Price'}",
        'setpoints.water.node=ns=2;s="DB1"."T"',
        "setpoints.steam.min=3",
        status=1,
    )["problems"]
    expected = ["no such variable", "did you mean 'urn:site'", "its type is String", "its type is Byte", "no element 7"]
    expected += ["price has the quality BadSensorFailure", "may not write it", "exclude the present value 2"]
    assert [sum(part in problem for problem in problems) for part in expected] == [1] * len(expected)
    assert len(problems) == len(expected)


def test_a_tag_in_the_wrong_unit_shows_against_the_model(plant):
    (problem,) = check(plant, "measurements.T.offset=273.15", status=1)["problems"]
    assert problem.startswith("T reads 299.15, but the model's steady state")


def test_one_node_under_two_spellings_is_not_written_twice(plant):
    (problem,) = check(plant, "setpoints.water.node=ns=2;s=Steam.SP", status=1)["problems"]
    assert "the same node as setpoints.steam.node" in problem


def test_a_fault_in_the_files_is_a_problem_too(plant):
    assert "did you mean 'period'" in check(plant, "supervisor.priod=1", status=2)["problems"][0]


def test_offline_does_not_connect(plant):
    elsewhere = [*plant, "--set=opcua.url=opc.tcp://127.0.0.1:1"]
    assert "nothing is listening" in check(elsewhere, status=1)["problems"][0]
    assert check([*elsewhere, "--offline"], status=0)["problems"] == []


def test_browse_prints_ids_that_can_be_pasted(plant, tmp_path):
    (tmp_path / "bare.toml").write_text('[opcua]\nsecurity = "none"\n')
    lines = run("rto-supervisor", "browse", tmp_path / "bare.toml", plant[1]).stdout.splitlines()
    nodes = {tomllib.loads(line)["node"]: line for line in lines}
    assert "Float, read-only, 26" in nodes['nsu=urn:site;s="DB1"."T"']
    assert "Byte, writable" in nodes["nsu=urn:site;i=1001"]
    assert "Float[2]" in nodes["nsu=urn:site;s=Flows"]
    found = run_json("rto-supervisor", "browse", *plant, "--match=.sp", "--limit=1")
    assert (len(found["tags"]), found["complete"]) == (1, False)
