"""Certificates and log-ins, against the emulator serving the same security."""

import asyncio
import shutil

import pytest
from asyncua import Client, ua
from support import Daemon, Emulator, run, run_json
from support.mixer import mixer

from supervisor.errors import InputError, LinkError
from supervisor.opcua import certificates
from supervisor.opcua.security import Security
from supervisor.opcua.session import STATE, connect
from supervisor.settings.load import load_connection

FILES = 'certificate = "pki/ours.der"\nprivate_key = "pki/ours.key"\nserver_certificate = "pki/server.pem"'
SECRET = "x7q9-staple"  # looked for by itself, since the rest has many encodings
PASSWORD = f"{SECRET} hörse"


def secure(folder, identity):
    config = mixer(folder)
    text = config.read_text().replace('security = "none"', f"{FILES}\n{identity}")
    config.write_text(text.replace("[supervisor]", '[supervisor]\nstate_dir = "state"'))
    return config


def trust(config, url):
    shown = run_json("rto-supervisor", "certificate", config, f"--set=opcua.url={url}")
    assert (shown["ours"]["created"], shown["server"]["trusted"]) == (True, False)
    run("rto-supervisor", "certificate", config, f"--set=opcua.url={url}", f"--trust={shown['server']['thumbprint']}")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "password").write_bytes(f"{PASSWORD}\r\n".encode("utf-16"))
    config = secure(folder, 'username = "rto"\npassword_file = "password"')
    with Emulator(config) as emulator:
        trust(config, emulator.url)
        yield config, emulator


def attempt(site, *overrides):
    async def read():
        async with connect(Security(load_connection(site[0], [f"opcua.url={site[1].url}", *overrides]))) as session:
            return (await session.read([STATE]))[0].Value.Value

    return asyncio.run(read())


def stranger(folder, name="stranger", days=100):
    certificates.create(folder / f"{name}.der", folder / f"{name}.key", "urn:stranger", name, days)
    return folder / f"{name}.der", folder / f"{name}.key"


def test_the_daemon_writes_over_an_encrypted_channel_across_its_renewals(site, tmp_path):
    config, emulator = site
    with Daemon(config, emulator.url, tmp_path, "opcua.channel_lifetime=2") as daemon:
        daemon.expect("cycle", lambda one: one["time"] > 50 * 5)
        assert daemon.stop() == 0
    assert len(daemon.all("connected")) == 1
    assert emulator.all("write", role="setpoint")
    kept = [path.read_bytes().decode("latin-1") for path in tmp_path.iterdir() if path.is_file()]
    assert SECRET not in str(daemon.events + daemon.noise + kept)
    assert (config.parent / "pki/ours.key").stat().st_mode & 0o777 == 0o600


def test_certificate_never_replaces_a_file_or_trusts_a_wrong_thumbprint(site, tmp_path):
    config, emulator = site
    arguments = ["rto-supervisor", "certificate", config, f"--set=opcua.url={emulator.url}"]
    shown = run_json(*arguments)
    assert (shown["ours"]["created"], shown["server"]["trusted"]) == (False, True)
    other = f"--set=opcua.server_certificate={tmp_path / 'stranger.der'}"
    assert "nothing was trusted" in run(*arguments, other, "--trust=00", status=2).stderr
    before = stranger(tmp_path)[0].read_bytes()
    assert "move it away" in run(*arguments, other, f"--trust={shown['server']['thumbprint']}", status=2).stderr
    assert (tmp_path / "stranger.der").read_bytes() == before


def test_each_failure_gets_its_cause(site, tmp_path):
    certificate, key = stranger(tmp_path)
    (tmp_path / "wrong").write_text("wrong")
    thumbprint = certificates.thumbprint(certificates.read(certificate))
    cases = {
        "is not the one in opcua.server_certificate": [f"opcua.server_certificate={certificate}"],
        f"does not accept our certificate .thumbprint {thumbprint}": [
            f"opcua.certificate={certificate}",
            f"opcua.private_key={key}",
        ],
        "refused the log-in": [f"opcua.password_file={tmp_path / 'wrong'}"],
        "server refused the log-in": ["opcua.username=admin"],
        "it offers Basic256Sha256": ["opcua.security=Aes256Sha256RsaPss"],
        "does not allow this opcua.security": [f"opcua={{url = '{site[1].url}', security = 'none'}}"],
    }
    for cause, overrides in cases.items():
        with pytest.raises(LinkError, match=cause):
            attempt(site, *overrides)


def test_faults_in_our_own_files_are_found_before_connecting(site, tmp_path):
    with pytest.raises(InputError, match="not the RSA key"):
        attempt(site, f"opcua.private_key={stranger(tmp_path)[1]}")
    with pytest.raises(InputError, match="the two must agree"):
        attempt(site, "opcua.application_uri=urn:other")
    with pytest.raises(InputError, match="server_certificate: missing"):
        attempt(site, f"opcua={{url = '{site[1].url}'}}")


def test_a_trust_folder_and_a_systemd_credential(site, tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(site[0].parent))
    keys = (
        "certificate = 'pki/ours.der', private_key = 'pki/ours.key', username = 'rto', password_credential = 'password'"
    )
    table = f"opcua={{url = '{site[1].url}', trust_folder = '{tmp_path}', timeout = 10, {keys}}}"
    with pytest.raises(LinkError, match=r"not trusted by opcua\.trust_folder"):
        attempt(site, table)
    shutil.copy(site[0].parent / "pki/server.pem", tmp_path)
    assert attempt(site, table) == ua.ServerState.Running


def test_expiry_is_warned_of(site, tmp_path):
    certificate, key = stranger(tmp_path, days=10)
    options = [
        f"--set=opcua.{one}" for one in (f"url={site[1].url}", f"certificate={certificate}", f"private_key={key}")
    ]
    (warning,) = run_json("rto-supervisor", "check", site[0], "--offline", *options)["warnings"]
    assert warning.startswith("opcua.certificate expires on")


@pytest.mark.slow
def test_a_user_certificate(tmp_path):
    stranger(tmp_path, "user")
    config = secure(
        tmp_path, 'user_certificate = "user.der"\nuser_private_key = "user.key"\nsecurity = "Aes128Sha256RsaOaep"'
    )
    with Emulator(config) as emulator:
        trust(config, emulator.url)
        assert attempt((config, emulator)) == ua.ServerState.Running
        certificate, key = stranger(tmp_path)
        with pytest.raises(LinkError, match="refused the log-in"):
            attempt((config, emulator), f"opcua.user_certificate={certificate}", f"opcua.user_private_key={key}")


@pytest.mark.slow
def test_the_open_emulator_has_no_administrator(tmp_path):
    async def log_in(url):
        client = Client(url, timeout=30)
        client.set_user("admin")
        async with client:
            pass

    with Emulator(mixer(tmp_path)) as emulator, pytest.raises(ua.UaError):
        asyncio.run(log_in(emulator.url))
