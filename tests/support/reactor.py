"""One reactor, A -> B -> waste, written four ways: as equations, with tables, as an FMU and in Pyomo. It is ours."""

import platform
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

from support import unit

DECLARATIONS = """
m = Model("reactor")
F, T = m.input("F", 0.01, min=0.002, max=0.03), m.input("T", 350, min=320, max=390)
feed, k0 = m.disturbance("feed", 2), m.parameter("k0", 0.01)
a, b = m.state("ca", 1, domain=(0, None)), m.state("cb", 0.5, domain=(0, None))
"""
BALANCES = """
m.derivative(a, F * (feed - a) - k * a)
m.derivative(b, k * a - F * b - 20 * k**2 * b)
m.output("product", F * b)
"""
MODELS = {
    "equations": f"{DECLARATIONS}k = k0 * ca.exp(-4000 * (1 / T - 1 / 350)){BALANCES}",
    "tables": f"""{DECLARATIONS}import numpy as np
grid = np.linspace(320, 390, 15)
k = k0 * m.table("arrhenius", T, grid, np.exp(-4000 * (1 / grid - 1 / 350))){BALANCES}""",
    "fmu": 'm = Model.from_fmu("reactor.fmu", inputs=["F", "T"])\n',
    "pyomo": """
import pyomo.environ as pyo
from pyomo import dae
p = pyo.ConcreteModel("reactor")
p.t = dae.ContinuousSet(bounds=(0, 1))
p.F, p.T = pyo.Var(p.t, initialize=0.01, bounds=(0.002, 0.03)), pyo.Var(p.t, initialize=350, bounds=(320, 390))
p.feed, p.k0 = pyo.Param(initialize=2, mutable=True), pyo.Param(initialize=0.01, mutable=True)
p.ca, p.cb = pyo.Var(p.t, initialize=1, bounds=(0, None)), pyo.Var(p.t, initialize=0.5, bounds=(0, None))
p.da, p.db = dae.DerivativeVar(p.ca), dae.DerivativeVar(p.cb)
p.k = pyo.Expression(p.t, rule=lambda p, t: p.k0 * pyo.exp(-4000 * (1 / p.T[t] - 1 / 350)))
p.a = pyo.Constraint(p.t, rule=lambda p, t: p.da[t] == p.F[t] * (p.feed - p.ca[t]) - p.k[t] * p.ca[t])
p.b = pyo.Constraint(p.t, rule=lambda p, t: p.db[t] == p.k[t] * p.ca[t] - (p.F[t] + 20 * p.k[t] ** 2) * p.cb[t])
p.product = pyo.Expression(p.t, rule=lambda p, t: p.F[t] * p.cb[t])
m = Model.from_pyomo(p, inputs=["F", "T"], disturbances=["feed"])
""",
}
PROFIT = 'm.maximize(100 * m["product"] - 25 * m["F"] * m["feed"], unit="$/s")'
SETTINGS = """
limits = { ca = { max = 0.7 } }
[supervisor]
mode = "closed-loop"
period = 20
[handshake]
enable = "ns=2;s=enable"
heartbeat = "ns=2;s=heartbeat"
[measurements]
feed = { node = "ns=2;s=feed" }
ca = { node = "ns=2;s=ca" }
cb = { node = "ns=2;s=cb" }
[setpoints]
F = { node = "ns=2;s=F", max_step = 0.001 }
T = { node = "ns=2;s=T", max_step = 2 }
[drto]
horizon = 400
intervals = 10
[emulator.scenarios.start]
duration = 1200
start = { F = 0.012, T = 374 }
"""
# In the order of their value references in reactor.c: the name, the attributes of the variable and those of its type.
VARIABLES = [
    ("time", 'causality="independent"', ""),
    ("ca", 'initial="exact"', 'start="1" min="0" unit="mol/L"'),
    ("cb", 'initial="exact"', 'start="0.5" min="0" unit="mol/L"'),
    ("der(ca)", "", 'derivative="{ca}"'),
    ("der(cb)", "", 'derivative="{cb}"'),
    ("F", 'causality="input"', 'start="0.01" min="0.002" max="0.03"'),
    ("T", 'causality="input"', 'start="350" min="320" max="390"'),
    ("feed", 'causality="input"', 'start="2"'),
    ("k0", 'causality="parameter" variability="tunable"', 'start="0.01"'),
    ("product", 'causality="output"', ""),
    ("k", "", ""),
]


def configure(folder, way, settings=SETTINGS):
    if way == "fmu" and not (folder / "reactor.fmu").exists():
        build_fmu(folder)
    return unit(folder, MODELS[way] + PROFIT, settings)


def description(version, derivatives):
    if version == 2:
        head, flag = 'fmiVersion="2.0" guid="reactor" numberOfEventIndicators="0"', "providesDirectionalDerivative"
        line = '<ScalarVariable name="{}" valueReference="{}" {}><Real {}/></ScalarVariable>'
        structure = '<Outputs><Unknown index="10"/></Outputs>'
        structure += '<Derivatives><Unknown index="4"/><Unknown index="5"/></Derivatives>'
    else:
        head, flag = 'fmiVersion="3.0" instantiationToken="reactor"', "providesDirectionalDerivatives"
        line = '<Float64 name="{}" valueReference="{}" {} {}/>'
        structure = '<Output valueReference="9"/>' + "".join(
            f'<ContinuousStateDerivative valueReference="{reference}"/>' for reference in (3, 4)
        )
    states = {"ca": 2, "cb": 3} if version == 2 else {"ca": 1, "cb": 2}  # FMI 2 counts positions, from 1
    lines = [line.format(name, at, own, typed.format(**states)) for at, (name, own, typed) in enumerate(VARIABLES)]
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription {head} modelName="reactor">
<ModelExchange modelIdentifier="reactor" {flag}="{str(derivatives).lower()}"/>
<ModelVariables>{"".join(lines)}</ModelVariables>
<ModelStructure>{structure}</ModelStructure>
</fmiModelDescription>"""


def build_fmu(folder, version=3, derivatives=True, slope_error=0.0, edit=lambda xml: xml, binaries=None):
    """Compile reactor.c into `folder`/reactor.fmu. `edit` changes its description; `binaries` names its platform."""
    if not shutil.which("cc"):
        pytest.skip("building an FMU needs a C compiler")
    library, path = folder / "reactor.so", folder / "reactor.fmu"
    flags = ["-shared", "-fPIC", f"-DFMI={version}", f"-DSLOPE_ERROR={slope_error}"]
    subprocess.run(["cc", *flags, Path(__file__).with_suffix(".c"), "-o", library, "-lm"], check=True)
    binaries = binaries or ("linux64" if version == 2 else f"{platform.machine()}-linux")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", edit(description(version, derivatives)))
        archive.write(library, f"binaries/{binaries}/reactor.so")
    library.unlink()
    return path
