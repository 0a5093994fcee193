"""node-opcua servers that hold the mixer's tags. They need `tests/install-peers`."""

import json

from supervisor.opcua import certificates
from support import ROOT, Process
from support.mixer import free_port

PASSWORD = "tests only"
TAGS = [
    {"id": "s=RTO.Enable", "type": "Boolean", "value": True, "writable": True},
    {"id": "i=1001", "type": "Int16", "value": 32700, "writable": True},
    {"id": "s=RTO.Status", "type": "UInt32", "value": 0, "writable": True},
    {"id": "s=RTO.Reason", "type": "String", "value": "", "writable": True},
    {"id": "s=Flows", "type": "Float", "value": [0, 8.2]},
    {"id": 's="DB1"."T"', "type": "Float", "value": 42.8},
    {"id": "s=Steam.SP", "type": "Float", "value": 3.3, "writable": True, "ceiling": 4.55},
    {"id": "s=Steam.Advice", "type": "Float", "value": 0, "writable": True},
    {"id": "s=Water.SP", "type": "Float", "value": 5.1, "writable": True},
]
DEFAULTS = {"namespace": "urn:site", "user": "rto", "password": PASSWORD, "trusting": True, "tags": TAGS}
DEFAULTS |= {"mode": "SignAndEncrypt", "policies": ["Basic256Sha256"]}


class Foreign(Process):
    """`settings` are those of dcs.js. A `partner` is told of each write, as if both served one controller."""

    def __init__(self, folder, **settings):
        self.folder, self.port, self.partner = folder, free_port(), None
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        folder.mkdir(exist_ok=True)
        (folder / "dcs.json").write_text(json.dumps(DEFAULTS | {"folder": str(folder), "port": self.port} | settings))
        super().__init__(["node", ROOT / "tests/system/foreign/dcs.js", folder / "dcs.json"])

    def parse(self, line):
        event = dict(json.loads(line))
        if event["event"] == "write" and self.partner and self.partner.process.poll() is None:
            self.partner.say(json.dumps({"id": event["id"], "value": event["value"]}))
        return event

    @property
    def certificate(self):
        return certificates.read(self.folder / self.expect("ready")["certificate"])

    def set(self, tag, value, status="Good"):
        """Change a tag at its source, or the "ServiceLevel", and wait until that is done."""
        mark = len(self.events)
        self.say(json.dumps({"id": tag, "value": value, "status": status}))
        self.expect("set", id=tag, after=mark)


def connection(folder, url, **keys):
    """An `[opcua]` table as an inline one, with our certificate and password made in `folder`."""
    if not (folder / "ours.der").exists():
        certificates.create(folder / "ours.der", folder / "ours.key", "urn:ours", "ours", 99)
        (folder / "password").write_text(PASSWORD)
    table = {"url": url, "timeout": 10, "certificate": "ours.der", "private_key": "ours.key", "trust_folder": "trusted"}
    table |= {"username": "rto", "password_file": "password"} | keys
    return "{" + ", ".join(f"{key} = {json.dumps(value)}" for key, value in table.items() if value is not None) + "}"


def trust(folder, *servers):
    for server in servers:
        certificates.save(server.certificate, folder / "trusted" / f"{server.port}.der")
