"""The docs against the product: their examples run, their links lead somewhere, and no key is left out."""

import re
import shlex
from typing import get_args

import pytest
from support import ROOT, run

from supervisor.settings.root import Settings
from supervisor.settings.tables.base import Table

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_tutorial_runs_as_written(tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text()
    for name, body in re.findall(r"```\w+\n# (\S+)\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(body)
    lines = [line for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL) for line in block.splitlines()]
    shown = [run(*shlex.split(line), cwd=tmp_path).stdout for line in lines]
    assert "T.max" in shown[1]
    assert "moisture.max" in shown[1]
    assert "Gained" in shown[-1]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def keys(schema):
    if isinstance(schema, type) and issubclass(schema, Table):
        for name, field in schema.model_fields.items():
            yield field.alias or name
            yield from keys(field.annotation)
    for inner in get_args(schema):
        yield from keys(inner)


def test_every_setting_is_documented():
    text = "".join((ROOT / "docs" / name).read_text() for name in ("settings.md", "emulator.md"))
    quoted = {word for span in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"\w+", span)}
    assert sorted(set(keys(Settings)) - quoted) == []
