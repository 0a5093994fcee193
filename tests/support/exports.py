"""Exports written in a test, and read as `replay` reads them."""

import re
import shlex
import zipfile
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from xml.sax.saxutils import escape

from supervisor.historian.clock import iso
from supervisor.historian.export import Export
from supervisor.historian.names import Channel, Names
from supervisor.historian.reader import read
from supervisor.settings.load import apply_override
from supervisor.settings.tables.replay import ReplaySettings

CHANNELS = (
    Channel("feed", unit="kg/s", node="nsu=urn:site;s=Area1.FI100.PV"),
    Channel("T", unit="degC", node="ns=2;s=TC200.PV"),
    Channel("T.setpoint", "setpoint", "degC", "ns=2;s=TC200.SP"),
    Channel("T.remote", "remote", node="ns=2;s=TC200.MODE", modes=True, switch=True),
    Channel("duty", "setpoint", "kW", "ns=2;i=77"),
)


@dataclass
class Found:
    """For each tag that was found, its values in order of time (None for a bad one), and their times."""

    values: dict
    times: dict
    export: Export


def read_export(folder, content, encoding="utf-8", channels=CHANNELS, options=None, **more):
    path = folder / "export.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    settings = ReplaySettings(**(options or {}), **more)
    with read(path, Names(channels, settings.columns, ["t"]), settings) as export:
        found = Found({label: [] for label in export.recorded}, {label: [] for label in export.recorded}, export)
        for time, label, value, fault in export.samples():
            found.values[label].append(None if fault else value)
            found.times[label].append(iso(time))
    return found


def advised(error, earlier=None):
    """For each `--set` in a message, the options of a user who pastes it into a shell after the `earlier` ones."""
    choices = []
    for option in re.findall(r"""--set ((?:'[^']*'|"'")+|[^\s,;]+)""", str(error)):
        document = {"replay": deepcopy(earlier or {})}
        apply_override(document, *shlex.split(option))
        choices.append(document["replay"])
    return choices


def workbook(path, **sheets):
    """A minimal xlsx. A datetime becomes a number with a date's format, and "#N/A" an error, as in a spreadsheet."""
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    relations = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{}</Relationships>'
    numbered = list(enumerate(sheets, 1))
    parts = {
        "_rels/.rels": relations.format(
            f'<Relationship Id="r" Type="{office}/officeDocument" Target="xl/workbook.xml"/>'
        ),
        "xl/workbook.xml": f'<workbook {main} xmlns:r="{office}"><sheets>'
        + "".join(f'<sheet name="{name}" sheetId="{n}" r:id="r{n}"/>' for n, name in numbered)
        + "</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": relations.format(
            "".join(
                f'<Relationship Id="r{n}" Type="{office}/worksheet" Target="worksheets/sheet{n}.xml"/>'
                for n, _ in numbered
            )
        ),
        "xl/styles.xml": f'<styleSheet {main}><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>',
    }
    for n, name in numbered:
        rows = "".join(_row(line, row) for line, row in enumerate(sheets[name], 1))
        parts[f"xl/worksheets/sheet{n}.xml"] = f"<worksheet {main}><sheetData>{rows}</sheetData></worksheet>"
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(zipfile.ZipInfo(name), text)
    return path.read_bytes()


def _row(line, values):
    cells = "".join(_cell(f"{chr(65 + column)}{line}", value) for column, value in enumerate(values))
    return f'<row r="{line}">{cells}</row>'


def _cell(place, value):
    if value is None:
        return ""
    if isinstance(value, datetime):
        return f'<c r="{place}" s="1"><v>{(value - datetime(1899, 12, 30)).total_seconds() / 86400!r}</v></c>'
    if value == "#N/A":
        return f'<c r="{place}" t="e"><v>#N/A</v></c>'
    if isinstance(value, str):
        return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
    return f'<c r="{place}"><v>{value!r}</v></c>'
