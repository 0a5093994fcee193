"""The link against plain asyncua servers in this process, whose address spaces the tests shape."""

import asyncio
import struct
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

import pytest
from asyncua import Server, ua
from support.mixer import mixer

from supervisor.cycle.observe import Observer
from supervisor.cycle.state import Scan, State
from supervisor.errors import InputError
from supervisor.opcua.browser import browse
from supervisor.opcua.endpoints import discover
from supervisor.opcua.link import Link
from supervisor.opcua.parts import Part
from supervisor.opcua.security import Security, securities
from supervisor.opcua.session import NAMESPACES, SERVICE_LEVEL, connect
from supervisor.opcua.values import reading
from supervisor.service.check import Findings, check_plant
from supervisor.settings.load import load
from supervisor.settings.tables.tags import Measurement
from supervisor.signals.checks import check

SITE = "nsu=urn:site;s="
VALUES = {"RTO.Enable": True, 1001: 0, "RTO.Status": 0, "RTO.Reason": "", "Flows": [0.0, 8.0], '"DB1"."T"': 40.0}
VALUES |= {"Steam.SP": 53.0, "Steam.InUse": 30.0, "Water.SP": 5.0, "Steam.Advice": None, "Array": [1.0, 2.0, 3.0]}


@asynccontextmanager
async def serving():
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.register_namespace("urn:site")
    for name, value in VALUES.items():
        kind = ua.NodeId(ua.ObjectIds.BaseDataType) if value is None else None
        node = await server.nodes.objects.add_variable(ua.NodeId(name, 2), f"2:{name}", value, datatype=kind)
        await node.set_writable()
    async with server:
        server.url = f"opc.tcp://127.0.0.1:{server.bserver.port}"
        yield server


@asynccontextmanager
async def linked(folder, *overrides):
    link = Link(load(mixer(folder), overrides).settings, 1.0, lambda note: None)
    task = asyncio.create_task(link.maintain())
    try:
        await link.tried.wait()
        yield link
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


async def value(server, name):
    return await server.get_node(ua.NodeId(name, 2)).read_value()


async def set_level(server, level):
    await server.get_node(SERVICE_LEVEL).write_value(ua.Variant(level, ua.VariantType.Byte))


async def add_structure(server):
    """Sample { Name: String, optional Note: Int32, Result: { Raw: Int16[], Value: Double } }, unknown to asyncua."""

    async def define(name, kind, *members):
        fields = [
            ua.StructureField(Name=name, DataType=type_, ValueRank=rank, IsOptional=name == "Note")
            for name, type_, rank in members
        ]
        node = await server.nodes.base_structure_type.add_data_type(ua.NodeId(name, 2), f"2:{name}")
        await node.write_data_type_definition(ua.StructureDefinition(StructureType=kind, Fields=fields))
        return node.nodeid

    inner = await define("Result", ua.StructureType.Structure, ("Raw", ua.NodeId(4), 1), ("Value", ua.NodeId(11), -1))
    members = ("Name", ua.NodeId(12), -1), ("Note", ua.NodeId(6), -1), ("Result", inner, -1)
    outer = await define("Sample", ua.StructureType.StructureWithOptionalFields, *members)
    body = struct.pack("<Ii3sihhd", 0, 3, b"top", 2, 7, 9, 0.985)
    held = ua.Variant(ua.ExtensionObject(TypeId=ua.NodeId("Sample.Binary", 2), Body=body))
    await (await server.nodes.objects.add_variable(ua.NodeId("Top", 2), "2:Top", held, datatype=outer)).set_writable()


def test_command_tags_structures_empty_tags_and_namespaces(tmp_path):
    async def scene():
        async with serving() as server:
            await add_structure(server)
            overrides = (
                f"opcua.url={server.url}",
                f"setpoints.steam.readback={SITE}Steam.InUse",
                f"setpoints.water.node={SITE}Array",
                "setpoints.water.index=1",
                f"handshake.status={{node = '{SITE}Top', member = 'Result.Raw', index = 0}}",
                f"signals.purity={{node = '{SITE}Top', member = 'Result.Value'}}",
                f"signals.flag={{node = '{SITE}Top', member = 'Result.Raw', index = 1, bit = 3}}",
                f"signals.typo={{node = '{SITE}Top', member = 'Result.Valve'}}",
            )
            async with linked(tmp_path, *overrides) as link:
                scan = await link.read()
                read = {key: reading.value for key, reading in scan.readings.items()}
                assert (read["setpoint:steam"], read["measurement:purity"], read["measurement:flag"]) == (30, 0.985, 1)
                assert (await link.read(["setpoint:steam"])).readings["setpoint:steam"].value == 30
                faults = {note.fields["setting"]: note.message for note in link.conditions()}
                assert "no member Valve, only Raw, Value" in faults.pop("signals.typo.node")
                assert faults.keys() == {"setpoints.water.node", "handshake.status"}
                assert all("would overwrite its neighbours" in text for text in faults.values())

                assert scan.readings["advice:steam"].type == "Double"
                await link.write({"setpoint:steam": 31, "setpoint:water": 9, "advice:steam": 4.5}, scan.session)
                written = [await value(server, name) for name in ("Steam.SP", "Steam.InUse", "Array")]
                assert written == [31, 30, [1, 2, 3]]
                # This stack takes no value at all for an empty node of any type, and that is reported.
                assert "setpoints.steam.advice: the DCS refused our write with BadTypeMismatch" in [
                    note.message for note in link.conditions()
                ]

                namespaces = await server.get_namespace_array()
                await server.get_node(NAMESPACES).write_value([*namespaces, None, "urn:new"], ua.VariantType.String)
                assert (await link.read()).session == scan.session
                await server.get_node(NAMESPACES).write_value([*namespaces[:2], "urn:new", "urn:site"])
                assert "namespaces have changed" in (await link.read()).fault

            await browse_a_forbidden_folder(server, load(mixer(tmp_path), overrides).settings.opcua)

    asyncio.run(scene())


async def browse_a_forbidden_folder(server, settings):
    folder = await server.nodes.objects.add_folder(ua.NodeId("Locked", 2), "2:Locked")
    views, refusal = server.iserver.view_service, ua.StatusCode(ua.StatusCodes.BadUserAccessDenied)
    original = views.browse
    views.browse = lambda request: (
        [ua.BrowseResult(StatusCode=refusal)] if request.NodesToBrowse[0].NodeId == folder.nodeid else original(request)
    )
    async with connect(Security(settings)) as session:
        listing = await browse(session, None, "Water", 10)
    assert [tag.path for tag in listing.tags] == ["Water.SP"]
    assert [(branch["path"], branch["status"]) for branch in listing.unbrowsed] == [("Locked", "BadUserAccessDenied")]


def test_service_levels_a_pair_and_a_further_server(tmp_path):
    async def scene():
        async with serving() as a, serving() as b:
            await set_level(a, 210)
            async with linked(tmp_path, f"opcua.url=['{a.url}', '{b.url}']") as link:

                async def written_to(number):
                    await link.write({"setpoint:water": number}, (await link.read()).session)
                    return [server for server in (a, b) if await value(server, "Water.SP") == number]

                assert await written_to(1) == [b]
                await set_level(b, 200)
                assert await written_to(2) == [b]
                before = await link.read()
                await set_level(b, 100)
                assert await written_to(3) == [a]
                assert await link.write({"setpoint:water": 4}, before.session) == {}
                await set_level(a, 0)
                await set_level(b, 1)
                assert await written_to(5) == []
                assert "ignore_service_level" in (await link.read()).fault

            await set_level(b, 255)
            overrides = (
                f"opcua.url={a.url}",
                "opcua.ignore_service_level=true",
                f"opcua.servers.lab={{url = '{b.url}', security = 'none'}}",
                f"signals.purity={{node = '{SITE}Water.SP', server = 'lab'}}",
            )
            async with linked(tmp_path, *overrides) as link:
                first = await link.read()
                assert [first.readings[key].value for key in ("setpoint:water", "measurement:purity")] == [3, 2]
                await b.stop()
                async with asyncio.timeout(60):
                    while (second := await link.read()).readings["measurement:purity"].quality == "good":  # noqa: ASYNC110
                        await asyncio.sleep(0.05)
                assert (second.session, second.readings["setpoint:water"].value) == (first.session, 3)
                assert second.readings["measurement:purity"].status.startswith("BadNoCommunication")

                for client in list(a.bserver.clients):  # a session that ends between cycles is made again unasked
                    client.transport.close()
                async with asyncio.timeout(60):
                    while link.conditions()[0].fields["url"] != a.url:  # noqa: ASYNC110 (the link has no such event)
                        await asyncio.sleep(0.05)
                    while len(link.conditions()) > 1:  # noqa: ASYNC110
                        await asyncio.sleep(0.05)
                assert (await link.read()).fault is None

    asyncio.run(scene())


def test_a_short_session_is_kept_alive_and_check_finds_the_heartbeats_range(tmp_path):
    async def scene():
        async with serving() as server:
            server.iserver.min_session_timeout_ms = server.iserver.max_session_timeout_ms = 4000
            await server.get_node(ua.NodeId(1001, 2)).add_property(2, "EURange", ua.Range(0, 10000))
            async with linked(tmp_path, f"opcua.url={server.url}", "opcua.timeout=30") as link:
                before = await link.read()
                await asyncio.sleep(6)  # the session would lapse in this time
                after = await link.read()
                assert (after.fault, after.session) == (None, before.session)
            setup, findings = load(mixer(tmp_path), [f"opcua.url={server.url}"]), Findings()
            await asyncio.to_thread(check_plant, setup, securities(setup.settings.opcua), findings)
            assert any("ends at 10000; set handshake.heartbeat_max" in warning for warning in findings.warnings)

    asyncio.run(scene())


def test_a_write_that_gets_no_answer_resets_the_connection_so_that_it_is_not_sent_on(tmp_path):
    async def scene():
        async with serving() as server, linked(tmp_path, f"opcua.url={server.url}", "opcua.timeout=3") as link:
            scan, (peer,) = await link.read(), server.bserver.clients
            peer.transport.pause_reading()
            assert await link.write({"setpoint:water": 9}, scan.session) == {}
            await asyncio.sleep(0)  # asyncio closes a socket in its next turn
            with peer.transport.get_extra_info("socket").dup() as theirs, pytest.raises(ConnectionError):
                theirs.send(b"?")  # this would pass after an ordinary close
            peer.transport.abort()

    asyncio.run(scene())


def test_no_socket_to_a_hung_server_is_left_open(tmp_path):
    async def scene():
        readers = asyncio.Queue()
        async with await asyncio.start_server(lambda *ends: readers.put_nowait(ends), "127.0.0.1", 0) as server:
            url = f"opc.tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            attempt = asyncio.create_task(discover(load(mixer(tmp_path)).settings.opcua, url))
            reader, writer = await readers.get()
            assert await reader.readexactly(3) == b"HEL"
            attempt.cancel()
            await asyncio.wait_for(reader.read(), 30)
            assert reader.at_eof()
            writer.close()

    asyncio.run(scene())


@pytest.mark.parametrize(
    ("code", "rules", "outcome"),
    [
        (0x0600, {}, "has the quality Good, but saturated high"),
        (0x0500, {"accept_limited": True}, 7),
        (0x0700, {}, 7),
        (ua.StatusCodes.UncertainSubNormal, {"accept_uncertain": ["UncertainSubNormal"]}, 7),
        (0x40900000, {"accept_uncertain": ["UncertainSubNormal"]}, "has the quality UncertainLastUsableValue"),
    ],
)
def test_saturated_and_uncertain_measurements(code, rules, outcome):
    sample = reading(ua.DataValue(ua.Variant(7.0), ua.StatusCode(code)), Part(), datetime.now(UTC), 1, measured=True)
    assert check(sample, Measurement(**rules), None, 0)[0] == outcome


@pytest.mark.parametrize(("value", "used"), [(59.0, False), (100.0, True)])
def test_a_saturated_reading_counts_only_where_it_shows_a_broken_limit(tmp_path, value, used):
    setup = load(mixer(tmp_path), ["plant.limits.T.max=60"])
    sample = reading(
        ua.DataValue(ua.Variant(value), ua.StatusCode(0x0600)), Part(), datetime.now(UTC), 1, measured=True
    )
    seen = Observer(setup, handshake=False)(State(), Scan({"measurement:T": sample}), 0.0)
    assert (seen.measured, seen.exceeded) == (({"T": value}, "T is above its limit of 60") if used else ({}, ""))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("handshake.heartbeat={node = 's=Word', bit = 1}", "a bit cannot be written"),
        ("handshake.enable={node = 's=Word', bits = 1}", "handshake.enable.bits: unknown key"),
        ("handshake.enable={node = 'nsu=urn:site;i=1001', bit = 1}", "already written as handshake.heartbeat"),
        ("handshake.enable=5", "should be a node id"),
        (f"setpoints.steam.readback={SITE}Steam.SP", "already written as"),
        ("measurements.T.server=lab", r"there is no \[opcua.servers.lab\]"),
        ("measurements.T.accept_uncertain=['BadSensorFailure']", "name of an Uncertain status"),
        ("opcua.url=['opc.tcp://a:1', 'opc.tcp://a:1']", "two different ones"),
    ],
)
def test_settings_that_cannot_work(tmp_path, override, message):
    with pytest.raises(InputError, match=message):
        load(mixer(tmp_path), [override])
