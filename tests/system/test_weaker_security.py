"""Security as sites have it: older policies, keys with passwords, and chains of authorities."""

import asyncio
from contextlib import asynccontextmanager, closing, suppress
from urllib.parse import urlsplit

import pytest
from asyncua import Server
from cryptography.x509.oid import ExtendedKeyUsageOID
from support.mixer import mixer
from support.pki import issue, publish_list, save_chain, save_key, save_pfx

from plant_emulator.access import Access
from supervisor.errors import InputError, LinkError
from supervisor.opcua import certificates
from supervisor.opcua.security import Security
from supervisor.opcua.session import connect
from supervisor.opcua.trust import validate
from supervisor.settings.load import load

OURS = "certificate = 'ours.der', private_key = 'ours.key'"
USER = "server_certificate = 'server.der', username = 'rto', password_file = 'password'"


def objection(chain, folder, host):
    return validate(chain, folder, host).objection


def test_a_root_vouches_for_a_sound_chain_to_our_host_and_for_nothing_else(tmp_path):
    root, issuing, server = issue("Root", "Root"), issue("Issuing", "Root"), issue("DCS", "Issuing")
    assert "neither it nor" in objection([server, issuing, root], tmp_path, "dcs-a")
    certificates.save(root, tmp_path / "root.der")
    certificates.save(issue("Root", "Root", end=-1), tmp_path / "root before its renewal.der")
    assert objection([server, issuing], tmp_path, "dcs-a") == objection([server, issuing], tmp_path, "127.0.0.1") == ""
    assert "not 'dcs-b'" in objection([server, issuing], tmp_path, "dcs-b")
    for chain, words in (
        ([server], "neither it nor"),
        ([issue("DCS", "Issuing", signer="DCS"), issuing], "neither it nor"),
        ([server, issue("Issuing", "Root", authority=False)], "neither it nor"),
        ([issue("DCS", "Issuing", start=1), issuing], "it is not valid before"),
        ([issue("DCS", "Issuing", end=-1), issuing], "it expired"),
        ([server, issue("Issuing", "Root", end=-1)], "'CN=Issuing' expired"),
    ):
        assert words in objection(chain, tmp_path, "dcs-a")
    certificates.save(issuing, tmp_path / "issuing.pem")
    publish_list("Root", tmp_path, issuing)
    assert objection([server], tmp_path, "dcs-a") == "its issuer 'CN=Issuing' is revoked"
    publish_list("Issuing", tmp_path, server)
    assert objection([server], tmp_path, "dcs-a").startswith("it is revoked")


def test_a_chain_is_doubted_until_each_authority_has_a_current_list_of_its_own(tmp_path):
    root, issuing, server = issue("Root", "Root"), issue("Issuing", "Root"), issue("DCS", "Issuing")

    def doubts(certificate=server):
        verdict = validate([certificate], tmp_path, "dcs-a")
        assert not verdict.objection
        return verdict.doubts

    certificates.save(issuing, tmp_path / "issuing.der")
    publish_list("Issuing", tmp_path)
    assert doubts() == ("the authority 'CN=Root' is not in the folder",)
    certificates.save(root, tmp_path / "root.der")
    unknown = ("the folder has no current revocation list from 'CN=Root'",)
    assert doubts() == unknown
    for flaw in ({"end": -1}, {"signer": "DCS"}):
        publish_list("Root", tmp_path, **flaw)
        assert doubts() == unknown
    publish_list("Root", tmp_path)
    assert doubts() == ()
    client = issue("DCS", "Issuing", uses=[ExtendedKeyUsageOID.CLIENT_AUTH])
    assert doubts(client) == ("it was not issued for use by a server",)


@pytest.fixture
def site(tmp_path):
    """Gives the set-up for the keys of an `[opcua]` table."""
    for name in ("ours", "server"):
        certificates.create(tmp_path / f"{name}.der", tmp_path / f"{name}.key", f"urn:{name}", name, 99)
    (tmp_path / "password").write_text("tests only")
    emulator = ("emulator.certificate=server.der", "emulator.private_key=server.key")
    return lambda keys: load(
        mixer(tmp_path), [f"opcua={{url = 'opc.tcp://127.0.0.1:1', timeout = 20, {keys}}}", *emulator]
    )


@asynccontextmanager
async def serving(setup):
    """A server with the emulator's security for this set-up."""
    access = Access(setup, setup.settings.opcua)
    server = Server(user_manager=access)
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    await access.guard(server)
    async with server:
        yield server, f"opc.tcp://127.0.0.1:{server.bserver.port}"


@asynccontextmanager
async def tapped(url):
    """(an address that leads to the server, every byte that clients have sent to it)."""
    sent = bytearray()

    async def copy(reader, writer, record):
        with closing(writer), suppress(ConnectionError):
            while data := await reader.read(65536):
                record.extend(data)
                writer.write(data)

    async def relay(reader, writer):
        answers, requests = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        await asyncio.gather(copy(reader, requests, sent), copy(answers, writer, bytearray()))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as tap:
        yield f"opc.tcp://127.0.0.1:{tap.sockets[0].getsockname()[1]}", sent


async def connects(security, url):
    async with connect(security, url) as session:
        return bool(session.namespaces)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        (f"security = 'Basic256', sign_only = true, {OURS}, {USER}", "Basic256"),
        (f"security = 'none', {USER}", "only the password"),
    ],
)
def test_a_weaker_choice_works_is_warned_of_and_never_bares_the_password(site, keys, warning):
    async def scene():
        async with serving(site(keys)) as (server, url):
            security = Security(site(keys).settings.opcua)
            assert warning in str(security.weaknesses())
            async with tapped(url) as (through, sent):
                assert await connects(security, through)
                strict = site(f"security = 'Aes256Sha256RsaPss', {OURS}, {USER}").settings.opcua
                with pytest.raises(LinkError, match=r"it offers (none|Basic256 \(sign_only\)) with username"):
                    await connects(Security(strict), through)
                for policy in ("None", "Basic128Rsa15"):
                    for endpoint in server.iserver.endpoints:
                        uri = f"http://opcfoundation.org/UA/SecurityPolicy#{policy}"
                        endpoint.UserIdentityTokens[0].SecurityPolicyUri = uri
                    with pytest.raises(LinkError, match="so it was not sent"):
                        await connects(security, through)
            assert sent.count(b"\x03\0\0\0rto") == 1  # the user's name can be read, in the one log-in that was sent
            assert b"tests only" not in sent

    asyncio.run(scene())


def test_an_encrypted_channel_hides_a_password_that_the_server_wants_as_it_is(site):
    async def scene():
        setup = site(f"{OURS}, {USER}")
        async with serving(setup) as (server, url), tapped(url) as (through, sent):
            for endpoint in server.iserver.endpoints:
                endpoint.UserIdentityTokens[0].SecurityPolicyUri = "http://opcfoundation.org/UA/SecurityPolicy#None"
            assert await connects(Security(setup.settings.opcua), through)
        assert b"#Basic256Sha256" in sent
        assert b"tests only" not in sent

    asyncio.run(scene())


def test_files_are_read_at_each_connect(site, tmp_path):
    async def scene():
        setup = site(f"{OURS}, {USER}")
        async with serving(setup) as (_, url):
            pin = (tmp_path / "server.der").read_bytes()
            (tmp_path / "server.der").write_bytes(certificates.der(issue("DCS", "DCS")))
            (tmp_path / "password").write_text("the old one")
            security = Security(setup.settings.opcua)
            with pytest.raises(LinkError, match="is not the one in"):
                await connects(security, url)
            (tmp_path / "server.der").write_bytes(pin)
            with pytest.raises(LinkError, match="refused the log-in"):
                await connects(security, url)
            (tmp_path / "password").write_text("\ntests only\n  \n")
            assert await connects(security, url)

    asyncio.run(scene())


def test_the_earlier_expiry_of_a_pair_is_warned_of(site, tmp_path):
    async def scene():
        setup = site(f"{OURS}, trust_folder = 'trusted'")
        (tmp_path / "trusted").mkdir()
        security = Security(setup.settings.opcua)
        for days in (10, 99):
            for name in ("server.der", "server.key"):
                (tmp_path / name).unlink()
            server = certificates.create(tmp_path / "server.der", tmp_path / "server.key", "urn:server", "DCS", days)
            certificates.save(server, tmp_path / f"trusted/{days}.der")
            async with serving(setup) as (_, url):
                assert await connects(security, url)
            assert list(security.expiring()) == ["opcua.server_certificate"]

    asyncio.run(scene())


def test_a_server_that_misnames_itself_is_warned_of_or_refused_before_the_log_in(site):
    async def scene():
        async with serving(site(f"{OURS}, {USER}")) as (server, url):
            lenient, strict = (
                Security(site(f"{OURS}, {USER}, strict_certificates = {choice}").settings.opcua)
                for choice in ("false", "true")
            )
            assert await connects(strict, url)
            for endpoint in server.iserver.endpoints:
                endpoint.Server.ApplicationUri = "urn:other"
            assert await connects(lenient, url)
            assert "'urn:server', but the server calls itself 'urn:other'" in lenient.doubt(url)
            tokens = []
            server.iserver.decrypt_user_token = lambda session, token: tokens.append(token)
            with pytest.raises(LinkError, match=r"refused by opcua\.strict_certificates"):
                await connects(strict, url)
            assert not tokens

    asyncio.run(scene())


def test_a_pfx_file_with_its_chain_and_a_key_with_a_password(site, tmp_path):
    own, issuing = issue("DCS", "Issuing"), issue("Issuing", "Root")
    save_pfx(tmp_path / "ours.pfx", "DCS", b"tests only", own, issuing)
    save_chain(tmp_path / "chain.pem", own, issuing)
    save_key(tmp_path / "locked.key", "DCS", b"tests only")
    forms = (
        "certificate = 'ours.pfx', private_key = 'ours.pfx'",
        "certificate = 'chain.pem', private_key = 'locked.key'",
    )

    async def scene():
        async with serving(site(f"{forms[0]}, key_password_file = 'password', {USER}")) as (_, url):
            for form in forms:
                with pytest.raises(InputError, match="key_password_file"):
                    Security(site(f"{form}, {USER}").settings.opcua)
                security = Security(site(f"{form}, key_password_file = 'password', {USER}").settings.opcua)
                async with connect(security, url) as session:
                    assert session.client.security_policy.host_certificate_chain == [certificates.der(issuing)]

    asyncio.run(scene())
