"""Security as sites have it: older policies, keys with passwords, and chains of authorities."""

import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from asyncua import Server, ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import pkcs12
from support.mixer import mixer

from plant_emulator.access import Access
from supervisor.errors import InputError, LinkError
from supervisor.opcua import certificates, endpoints
from supervisor.opcua.security import Security
from supervisor.opcua.session import connect
from supervisor.opcua.trust import objection
from supervisor.settings.load import load

NOW, DAY = datetime.now(UTC), timedelta(days=1)
KEYS = {name: rsa.generate_private_key(65537, 2048) for name in ("Root", "Issuing", "DCS")}
OURS = "certificate = 'ours.der', private_key = 'ours.key'"
USER = "server_certificate = 'server.der', username = 'rto', password_file = 'password'"


def named(name):
    return x509.Name.from_rfc4514_string(f"CN={name}")


def issue(subject, issuer, signer=None, authority=None, start=-9, end=9):
    dates = (NOW + start * DAY, NOW + end * DAY)
    key, serial = KEYS[subject].public_key(), x509.random_serial_number()
    hosts = [x509.DNSName("DCS-A"), x509.IPAddress(ip_address("127.0.0.1")), x509.UniformResourceIdentifier("urn:a")]
    return (
        x509.CertificateBuilder(named(issuer), named(subject), key, serial, *dates)
        .add_extension(x509.BasicConstraints(subject != "DCS" if authority is None else authority, None), True)
        .add_extension(x509.SubjectAlternativeName(hosts), False)
        .sign(KEYS[signer or issuer], hashes.SHA256())
    )


def revoke(certificate, issuer, folder):
    entry = x509.RevokedCertificateBuilder(certificate.serial_number, NOW).build()
    crl = x509.CertificateRevocationListBuilder(named(issuer), NOW, NOW + DAY).add_revoked_certificate(entry)
    signed = crl.sign(KEYS[issuer], hashes.SHA256())
    (folder / f"{issuer}.crl").write_bytes(signed.public_bytes(serialization.Encoding.DER))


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
    revoke(issuing, "Root", tmp_path)
    assert objection([server], tmp_path, "dcs-a") == "its issuer 'CN=Issuing' is revoked"
    revoke(server, "Issuing", tmp_path)
    assert objection([server], tmp_path, "dcs-a").startswith("it is revoked")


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
            tokens, decrypt = [], server.iserver.decrypt_user_token
            server.iserver.decrypt_user_token = lambda session, token: tokens.append(token) or decrypt(session, token)
            assert await connects(security, url)
            strict = site(f"security = 'Aes256Sha256RsaPss', {OURS}, {USER}").settings.opcua
            with pytest.raises(LinkError, match=r"it offers (none|Basic256 \(sign_only\)) with username"):
                await connects(Security(strict), url)
            for endpoint in server.iserver.endpoints:
                endpoint.UserIdentityTokens[0].SecurityPolicyUri = "http://opcfoundation.org/UA/SecurityPolicy#None"
            with pytest.raises(LinkError, match="so it was not sent"):
                await connects(security, url)
            (token,) = tokens
            assert b"tests only" not in token.Password

    asyncio.run(scene())


def test_files_are_read_at_each_connect_and_a_pinned_server_needs_no_discovery(site, tmp_path, monkeypatch):
    async def refuse(_):
        raise ua.UaStatusCodeError(ua.StatusCodes.BadSecurityPolicyRejected)

    async def scene():
        setup = site(f"{OURS}, {USER}")
        async with serving(setup) as (_, url):
            (tmp_path / "password").write_text("the old one")
            security = Security(setup.settings.opcua)
            with pytest.raises(LinkError, match="refused the log-in"):
                await connects(security, url)
            (tmp_path / "password").write_text("tests only")
            monkeypatch.setattr(endpoints.GuardedClient, "get_endpoints", refuse)
            assert await connects(security, url)
            with pytest.raises(LinkError, match="name that file in server_certificate"):
                await connects(Security(site(f"{OURS}, trust_folder = '.'").settings.opcua), url)

    asyncio.run(scene())


def test_a_pfx_file_with_its_chain_and_a_key_with_a_password(site, tmp_path):
    own, issuing = issue("DCS", "Issuing"), issue("Issuing", "Root")
    locked = serialization.BestAvailableEncryption(b"tests only")
    (tmp_path / "ours.pfx").write_bytes(pkcs12.serialize_key_and_certificates(b"", KEYS["DCS"], own, [issuing], locked))
    pem = serialization.Encoding.PEM
    (tmp_path / "chain.pem").write_bytes(own.public_bytes(pem) + issuing.public_bytes(pem))
    (tmp_path / "locked.key").write_bytes(KEYS["DCS"].private_bytes(pem, serialization.PrivateFormat.PKCS8, locked))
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
