"""Authorities, PFX files and servers without discovery, against node-opcua."""

import asyncio

import pytest
from support import Daemon, run_json
from support.foreign import PASSWORD, Foreign, connection, trust
from support.mixer import mixer
from support.pki import issue, publish_list, save_chain, save_key, save_pfx

from supervisor.errors import LinkError
from supervisor.opcua import certificates
from supervisor.opcua.security import Security
from supervisor.opcua.session import connect
from supervisor.settings.load import load

pytestmark = pytest.mark.peers


def attempt(folder, url, **keys):
    """Connect, and return what was doubted."""
    security = Security(load(mixer(folder), [f"opcua={connection(folder, url, **keys)}"]).settings.opcua)

    async def visit():
        async with connect(security):
            return security.doubt(url)

    return asyncio.run(visit())


def certified(folder, *chain, **settings):
    """A server that sends this chain."""
    save_chain(folder / "chain.pem", *chain)
    save_key(folder / "key.pem", "DCS")
    files = {"certificateFile": str(folder / "chain.pem"), "privateKeyFile": str(folder / "key.pem")}
    return Foreign(folder, options=files | {"serverInfo": {"applicationUri": "urn:DCS"}}, **settings)


def test_chains_in_both_directions_with_ours_in_a_pfx_file(tmp_path):
    root, issuing, trusted = issue("Root", "Root"), issue("Issuing", "Root"), tmp_path / "trusted"
    own, theirs = issue("RTO", "Issuing"), issue("DCS", "Issuing")
    save_pfx(tmp_path / "ours.pfx", "RTO", PASSWORD.encode(), own, issuing, root)
    keys = {"certificate": "ours.pfx", "private_key": "ours.pfx", "key_password_file": "password"}
    store = tmp_path / "dcs/server"
    for folder in (trusted, store / "trusted/certs"):
        save_chain(folder / "root.pem", root)
    save_chain(store / "trusted/certs/ours.pem", own)  # this stack wants that too, and its issuer from us
    save_pfx(tmp_path / "alone.pfx", "RTO", PASSWORD.encode(), own)
    publish_list("Root", store / "trusted/crl")
    publish_list("Issuing", store / "issuers/crl")
    with certified(tmp_path / "dcs", theirs, issuing, trusting=False) as server:
        server.expect("ready")
        table = f"opcua={connection(tmp_path, server.url, **keys)}"
        findings = run_json("rto-supervisor", "check", mixer(tmp_path), f"--set={table}")
        assert findings["problems"] == []
        assert any("no current revocation list from 'CN=Root'" in warning for warning in findings["warnings"])
        with Daemon(mixer(tmp_path), server.url, tmp_path / "state", table) as daemon:
            assert daemon.expect("weak_security")["setting"] == "opcua.strict_certificates"
            server.expect("write", id="s=Steam.SP", status="Good")

        keys["strict_certificates"] = True
        with pytest.raises(LinkError, match="no current revocation list"):
            attempt(tmp_path, server.url, **keys)
        publish_list("Root", trusted)
        publish_list("Issuing", trusted)
        assert attempt(tmp_path, server.url, **keys) == ""
        publish_list("Root", trusted, issuing)
        with pytest.raises(LinkError, match="its issuer 'CN=Issuing' is revoked"):
            attempt(tmp_path, server.url, **keys)

        publish_list("Root", trusted)
        with pytest.raises(LinkError, match="does not accept our certificate"):
            attempt(tmp_path, server.url, **keys | {"certificate": "alone.pfx"})


def test_a_certificate_for_another_host_or_a_later_day_is_refused_until_it_is_pinned(tmp_path):
    save_chain(tmp_path / "trusted/root.pem", issue("Root", "Root"))
    with certified(tmp_path / "dcs", issue("DCS", "Root", start=1, address="127.0.0.2")) as server:
        server.expect("ready")
        with pytest.raises(LinkError, match=r"it is not valid before .*, not '127\.0\.0\.1'"):
            attempt(tmp_path, server.url)
        trust(tmp_path, server)
        assert attempt(tmp_path, server.url) == ""


def test_a_server_that_opens_no_unsecured_channel(tmp_path):
    (tmp_path / "trusted").mkdir()
    with Foreign(tmp_path / "dcs", options={"disableDiscovery": True}) as server:
        certificates.save(server.certificate, tmp_path / "server.der")
        with pytest.raises(LinkError, match="will not list its endpoints on an unsecured channel"):
            attempt(tmp_path, server.url)
        assert attempt(tmp_path, server.url, trust_folder=None, server_certificate="server.der") == ""
        save_chain(tmp_path / "trusted/0 its partner.pem", issue("DCS", "DCS"))
        trust(tmp_path, server)
        assert attempt(tmp_path, server.url) == ""


def test_a_password_on_an_unsecured_channel_goes_only_to_a_server_of_the_trust_folder(tmp_path):
    (tmp_path / "trusted").mkdir()
    with Foreign(tmp_path / "dcs", mode="None", policies=["None", "Basic256Sha256"]) as server:
        server.expect("ready")
        with pytest.raises(LinkError, match=r"not trusted by opcua\.trust_folder"):
            attempt(tmp_path, server.url, security="none")
        trust(tmp_path, server)
        assert attempt(tmp_path, server.url, security="none", strict_certificates=True) == ""
