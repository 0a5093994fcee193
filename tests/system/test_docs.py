"""The docs against the product: their examples run, their links lead somewhere, and no key is left out."""

import re
import shlex

import pytest
from release.surface import setting_fields
from support import ROOT, run

from supervisor.settings.root import Settings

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


def test_the_step_test_tutorial_runs_as_written(tmp_path):
    shown, model = [], tmp_path / "column/model.py"
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/step-test.md").read_text(), re.DOTALL):
        if kind == "sh":
            shown += [run(*shlex.split(line), cwd=tmp_path).stdout for line in block.splitlines()]
        for old, new in re.findall(r"^-(.*)\n\+(.*)", block, re.MULTILINE):
            assert old in model.read_text()
            model.write_text(model.read_text().replace(old, new))
    assert shown[1].count("trusted") == 6
    assert "xB.max" in shown[2]
    for rehearsal in shown[3:]:
        assert float(re.search(r"Final S .* (\S+) *\n", rehearsal)[1]) == pytest.approx(1.68, abs=0.01)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def documented_keys():
    """For each key in the first column of a table of keys, its full path under each table of the heading above."""
    tables, in_keys = [], False
    for line in "".join((ROOT / "docs" / name).read_text() for name in ("settings.md", "emulator.md")).splitlines():
        in_keys = line.startswith("| Key |") or (in_keys and line.startswith("|"))
        if line.startswith("#"):
            tables = re.findall(r"`\[+([\w.]+)\]+`", line)
        elif in_keys:
            for key in re.findall(r"`([\w.]+)`", line.split("|")[1]):
                yield {re.sub(r"\b[A-Z]+\b", "*", f"{table}.{key}") for table in tables}


def test_every_setting_is_documented():
    documented = set().union(*documented_keys())
    # A table counts as documented when one of its keys is; each of its other keys is then checked by itself.
    missing = [
        key for key, _ in setting_fields(Settings) if not any(f"{path}.".startswith(f"{key}.") for path in documented)
    ]
    assert missing == []


def test_every_documented_setting_exists():
    keys = {key for key, _ in setting_fields(Settings)}
    assert [paths for paths in documented_keys() if not keys & {path.removesuffix(".*") for path in paths}] == []
