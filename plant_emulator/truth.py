"""The true plant's model, and where a scenario starts it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from plant_emulator.files import ScenarioFiles
from supervisor.errors import InputError, NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.newton import SquareSystem
from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.checks.emulator import true_plant_problems
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Scenario
from supervisor.text import assignments, listing


@dataclass(frozen=True)
class Start:
    """The true model, and its point and set-points at time zero."""

    model: CompiledModel  # with its own limits, which are where its valves saturate
    point: Array
    setpoints: dict[str, float]
    files: ScenarioFiles = field(default_factory=ScenarioFiles)


def true_model(setup: Setup) -> CompiledModel:
    settings = setup.settings
    plant = settings.emulator.true_plant(settings.plant)
    model = plant.load(setup.folder, "emulator")
    if problems := [*_missing(setup, model), *true_plant_problems(model, settings)]:
        raise InputError(*problems)
    values = {name: value for name, value in plant.values.items() if name in model.variables}
    return plant.model_copy(update={"values": values, "limits": {}}).apply(model)


def _missing(setup: Setup, model: CompiledModel) -> Iterator[str]:
    for name in dict.fromkeys([*setup.settings.measurements, *setup.manipulated]):
        if reason := model.misnamed(name):
            yield f"emulator.model: the true plant must have every tag's variable, but {reason}"
    for valve in setup.manipulated.values():
        if reason := model.misnamed(valve, "input"):
            yield f"emulator.model: the true plant must have the set-points' inputs, but {reason}"


def start(setup: Setup, scenario: Scenario, model: CompiledModel | None = None) -> Start:
    """Set-points not given start at the model's optimum; states not given, at their steady state.

    `model` is the true plant's, if that is not the one that the settings name.
    """
    model = model or true_model(setup)
    complete = bool(scenario.initial) and set(scenario.initial) >= set(model.shown_names("state"))
    setpoints = dict(scenario.start)
    if missing := [name for name in setup.manipulated if name not in setpoints]:
        optimum = OperatedPlant(setup).optimum
        if not optimum.solved and not complete:
            raise NoResult(
                f"the scenario has no start for {listing(missing)}, and the model no optimum: {optimum.message}"
            )
        values = setup.model.named(optimum.values)
        setpoints |= {name: values[name] if optimum.solved else setup.model.variables[name].value for name in missing}
    setpoints = {name: setpoints[name] for name in setup.manipulated}
    direct = {name: value for name, value in setpoints.items() if setup.manipulated[name] == name}
    steady = None
    if not complete or len(direct) < len(setpoints):
        steady = OperatedPlant(replace(setup, model=model)).steady_state(setpoints, {})
    if steady is None and not complete:
        shown = assignments(setpoints)
        raise NoResult(
            f"the true plant has no steady state at {shown}; give the scenario another start, or initial states"
        )
    point = model.point(direct | scenario.initial, steady.values if steady else None)
    inner = [name for name, variable in model.variables.items() if variable.inner and name not in scenario.initial]
    return Start(model, _at_rest(model, point, inner) if scenario.initial else point, setpoints)


def _at_rest(model: CompiledModel, point: Array, inner: list[str]) -> Array:
    """The point with these inner states as if their inputs had always been what they are. An integral is left."""
    symbols = ca.SX.sym("point", model.point_size)
    rates = model.function(symbols)[0]
    settling = [at for at in model.positions(inner) if ca.depends_on(rates[at], symbols[at])]
    if not settling:
        return point
    rest = sorted(set(range(model.point_size)) - set(settling))
    anywhere = np.full(len(settling), np.inf)
    sizes = typical_sizes(model)[settling]
    system = SquareSystem(rates[settling], symbols[settling], symbols[rest], sizes, (-anywhere, anywhere))
    if (settled := system.solve(point[settling], point[rest])) is None:
        raise NoResult(f"the initial states leave {listing(inner)} with no value at rest; give these too")
    point[settling] = settled
    return point
