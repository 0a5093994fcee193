"""Studies on a Dask cluster give what they give on the local cores."""

import json
import shutil
import subprocess
import sys
from textwrap import dedent

import pytest
from support import ENV, PATIENCE, command, run, run_json, unit, wait_for
from support.cluster import local_cluster

TANK = """
    m = Model("tank")
    load, price = m.disturbance("load", 1, deviation=0.2), m.parameter("price", 1)
    u, x = m.input("u", 1, min=0, max=4), m.state("x", 1, max=2.5)
    m.derivative(x, (m.parameter("k", 1, deviation=0.2) * u + load - x) / 20)
    m.maximize(3 * x - price * u**2)
"""
SETTINGS = """
    [supervisor]
    period = 5
    [measurements]
    x = { sigma = 0.01 }
    [setpoints]
    u = { max_step = 0.1 }
    [forecasts.price]
    file = "prices.csv"
    [emulator.scenarios.day]
    duration = 200
    changes = [{ name = "load", file = "load.csv" }]
"""


@pytest.fixture
def cluster(tmp_path):
    (tmp_path / "cluster").mkdir()
    with local_cluster(tmp_path / "cluster") as cluster:
        yield cluster


def connected(cluster):
    """Whether a study has reached the scheduler. It has read its files by then."""
    return any("Receive client connection" in line for line in cluster.scheduler.noise)


def test_stress_needs_no_files_on_the_workers_and_outlives_one_of_them(tmp_path, cluster):
    (folder := tmp_path / "unit").mkdir()
    (folder / "prices.csv").write_text("time,price\n2026-01-05 00:00,1\n2026-01-05 00:01,2\n2026-01-05 01:00,1\n")
    (folder / "load.csv").write_text("time,load\n2026-01-05 00:00,1\n2026-01-05 00:02,1.2\n")
    arguments = ["stress", unit(folder, TANK, SETTINGS), "--samples=6"]
    local = run_json("plant-emulator", *arguments)
    assert local["results"]["rte"]["failed"] == 0

    # The first worker is killed when it has finished two plants, and the user's files are gone before it starts.
    (tmp_path / "cluster/doomed.py").write_text(dedent(DOOMED))
    remote = command("plant-emulator", *arguments, f"--scheduler={cluster.address}", "--json")
    with subprocess.Popen(remote, env=ENV, stdout=subprocess.PIPE, text=True) as study:
        try:
            wait_for(lambda: connected(cluster), cluster.scheduler.tail)
            shutil.rmtree(folder)
            assert cluster.add_worker("--preload=doomed.py").wait() == -9
            cluster.add_worker()
            assert json.loads(study.communicate(timeout=PATIENCE)[0]) == local
        finally:
            study.kill()


DOOMED = """
    import os, signal
    from plant_emulator.stress.study import Study

    def sample(self, number, run=Study.sample, done=[]):
        if len(done) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        done.append(number)
        return run(self, number)

    Study.sample = sample
"""


def test_the_design_studies_give_the_same_on_a_cluster(cluster):
    cluster.add_worker()
    for study in (["structure", "evaporator", "--points=3"], ["backoff", "evaporator-backoff", "--refine=3"]):
        remote = run_json("rto-supervisor", "design", *study, f"--scheduler={cluster.address}")
        assert remote == run_json("rto-supervisor", "design", *study)


def test_a_cluster_with_no_worker_or_a_lost_scheduler_ends_the_study(cluster):
    script = f"""
        from supervisor.errors import LinkError
        from supervisor.executor.cluster import Cluster

        for patience in (2, 1000):
            try:
                with Cluster({cluster.address!r}, patience).sharing(abs) as parallel_map:
                    print("connected", flush=True)
                    list(parallel_map([-1]))
            except LinkError as error:
                print(error, flush=True)
    """
    with subprocess.Popen([sys.executable, "-c", dedent(script)], env=ENV, stdout=subprocess.PIPE, text=True) as study:
        try:
            assert "has had no worker for 2 s" in [study.stdout.readline() for _ in range(3)][1]
            cluster.scheduler.process.kill()
            assert "was lost" in study.communicate(timeout=PATIENCE)[0]
        finally:
            study.kill()


@pytest.mark.parametrize("address", ["", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_refused(address):
    arguments = ["stress", "williams-otto", f"--scheduler={address}"]
    assert "tcp://HOST:8786" in run("plant-emulator", *arguments, status=2).stderr
