"""The page on extending the supervisor, followed in a copy of the source."""

import os
import re
import shlex
import shutil

from pytest import approx
from support import ROOT, run_json


def test_a_strategy_an_estimator_and_a_plant_are_each_one_file_and_one_registration(tmp_path):
    for folder in ("supervisor", "plant_emulator", "config"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    page = (ROOT / "docs/extending.md").read_text()
    for path, body in re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.DOTALL):
        (tmp_path / path).write_text(body)
    for table, path, line in re.findall(r"# in (\w+), in (\S+)\n(.*)\n", page):
        registry = tmp_path / path
        registry.write_text(registry.read_text().replace(f"{table} = {{\n", f"{table} = {{\n    {line}\n"))
    (command,) = re.findall(r"```sh\n(.*)\n```", page)
    result = run_json(*shlex.split(command), env=os.environ | {"PYTHONPATH": str(tmp_path)})["results"]["cautious"]
    assert result["final_values"]["duty"] == approx(4.2 * 2.5 * (70 - 10), rel=1e-3)
    assert 0 < result["writes"] <= result["cycles"] / 2
