"""IDAES's HDA flowsheet through `optimize` and `simulate`, against the optimum that its tutorial gives.

IDAES is installed in a throwaway environment, or in the folder that is given, which is kept.
"""

import json
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONFIG = ROOT / "benchmarks/hda/hda.toml"
PUBLISHED = {"fs.objective": 312_674.236, "heater": 500, "first_flash": 301.881, "second_flash": 362.935}
PUBLISHED |= {"pressure": 105_000, "purity": 0.818827}
TOLERANCE = 1e-5


def install(folder):
    if not (folder / "bin/python").exists():
        venv.create(folder, with_pip=True)
    pip = [folder / "bin/python", "-m", "pip", "install", "--quiet"]
    pinned = ["--constraint", ROOT / "constraints.txt"]
    subprocess.run([*pip, *pinned, "--editable", ROOT, "idaes-pse==2.13.0", "pytest"], check=True)
    subprocess.run([*pip, "--no-deps", "idaes-examples==2.10.0"], check=True)  # without its notebooks' needs


def command(folder, program, *arguments):
    start = time.perf_counter()
    done = subprocess.run([folder / "bin" / program, *arguments, "--json"], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    print(f"{arguments[0]} took {time.perf_counter() - start:.0f} s, with IDAES's own initialisation")
    return json.loads(done.stdout)


def main(folder):
    install(folder)
    optimum = command(folder, "rto-supervisor", "optimize", CONFIG)["values"]
    run = command(folder, "plant-emulator", "simulate", CONFIG, "--strategy=rte")["results"]["rte"]
    print(f"{'':14}{'published':>14}{'optimize':>14}{'end of rte':>14}")
    for name, published in PUBLISHED.items():
        print(f"{name:14}{published:14.9g}{optimum[name]:14.9g}{run['final_values'][name]:14.9g}")
    print(f"rte ran {run['cycles']} cycles, and held in {run['holds']}")
    if missed := [name for name, published in PUBLISHED.items() if abs(optimum[name] / published - 1) > TOLERANCE]:
        sys.exit(f"optimize misses {', '.join(missed)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as throwaway:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else throwaway))
