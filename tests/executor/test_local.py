"""The local cores, when a process dies. Each study has an interpreter of its own, which has no threads and can fork."""

import subprocess
import sys

from support import ENV

STUDY = """
import os, pathlib, signal
from supervisor.errors import NoResult
from supervisor.executor import LocalCores

def square(number):
    first_try = not pathlib.Path(str(number)).exists()
    pathlib.Path(str(number)).touch()
    if number == 5 or (number == 2 and first_try):
        os.kill(os.getpid(), signal.SIGKILL)
    return number**2

with LocalCores(2).sharing(square, lambda number: f"lost {number}") as parallel_map:
    print(list(parallel_map(range(8))), list(parallel_map([9])))
try:
    with LocalCores(2).sharing(square) as parallel_map:
        list(parallel_map(range(8)))
except NoResult as error:
    print(error)
"""


def test_a_task_whose_process_dies_is_run_again_and_only_one_that_always_kills_it_is_lost(tmp_path):
    done = subprocess.run([sys.executable, "-c", STUDY], cwd=tmp_path, env=ENV, capture_output=True, text=True)
    assert done.stderr == ""
    counted, refused = done.stdout.splitlines()
    assert counted == "[0, 1, 4, 9, 16, 'lost 5', 36, 49] [81]"
    assert refused.startswith("a process of the study died")
