"""The first things that a newcomer runs, also from an installed wheel."""

import json
import os
import signal
import subprocess
import sys
import sysconfig

import psutil
import pytest
from pytest import approx
from support import ROOT, Process, command, run, run_json, wait_for


def test_the_starter_runs_unchanged(tmp_path):
    run("rto-supervisor", "init", "my unit", cwd=tmp_path)
    config = tmp_path / "my unit/heater.toml"
    assert "already exists" in run("rto-supervisor", "init", config.parent, status=2).stderr
    best = run_json("rto-supervisor", "optimize", config, "--at", "feed=11.5")["objective"]
    results = run_json("plant-emulator", "simulate", config)["results"]
    assert results["rte"]["final_objective"] == approx(best, rel=1e-3)
    assert results["rte"]["mean_objective"] > results["none"]["mean_objective"]
    shown = run_json("rto-supervisor", "demo", config, "--until=900")
    assert shown["writes"] > 0
    assert shown["final_objective"] > shown["no_action"]["final_objective"]


@pytest.mark.slow
def test_the_demo_ends_at_the_new_optimum():
    """On a busy machine the readings come late, and the estimator takes a little of that for an error in the model.

    So the bands are a tenth of the gain. tests/published holds the same figures closely, in virtual time.
    """
    shown = run_json("rto-supervisor", "demo", "--speed=50")
    assert shown["final_objective"] == approx(898.86, abs=0.75)
    assert shown["mean_objective"] == approx(900.33, abs=0.95)
    assert shown["no_action"]["mean_objective"] == approx(890.83, abs=0.01)


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)])
def test_an_interrupted_demo_leaves_no_process(number, tmp_path):
    env = os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path)}
    with Process(command("rto-supervisor", "demo"), start_new_session=True, env=env) as demo:
        wait_for(lambda: any("active" in line for line in demo.noise), demo.tail)
        children = psutil.Process(demo.pid).children(recursive=True)
        assert len(children) >= 2
        os.killpg(demo.pid, number)  # as a terminal does
        assert demo.wait() == (130 if number == signal.SIGINT else -number)
    assert "Traceback" not in "".join(demo.noise)
    wait_for(lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children))


def test_a_fault_that_only_the_emulator_can_see_is_passed_on():
    assert "emulator.model" in run("rto-supervisor", "demo", "--set=emulator.model=evaporator", status=2).stderr


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_an_installed_copy_runs_the_demo_from_an_empty_folder(tmp_path, source):
    """The new environment borrows our dependencies, but not our package: a path file's own path files are not read."""
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def shell(*arguments, cwd=tmp_path):
        done = subprocess.run(list(map(str, arguments)), cwd=cwd, env=clean, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    home = tmp_path / "elsewhere"
    shell(sys.executable, "-m", "venv", "--without-pip", home)
    next(home.glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(sysconfig.get_path("purelib"))
    requirement = f"git+file://{ROOT}"
    if source == "wheel":
        shell(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-compile"]
    shell(home / "bin/python", "-m", "pip", "install", *options, requirement)
    empty = tmp_path / "empty"
    empty.mkdir()
    assert shell(home / "bin/python", "-c", "import supervisor; print(supervisor.__file__)").startswith(str(home))
    shown = json.loads(shell(home / "bin/rto-supervisor", "demo", "--until=500", "--json", cwd=empty))
    assert shown["writes"] > 0
    assert not list(empty.iterdir())
    shell(home / "bin/rto-supervisor", "init", empty)
