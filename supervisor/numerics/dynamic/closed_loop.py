"""The model as the supervisor drives it: through its set-points, with the DCS's loops closed."""

from collections.abc import Collection, Mapping, Sequence
from math import isfinite

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from supervisor.errors import InputError
from supervisor.model.compiled import Array, Expression
from supervisor.numerics.dynamic.batch_scaling import batch_sizes, residual_sizes
from supervisor.numerics.linear.loop_tuning import LoopTuner
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.kinks import EXACT, rounded
from supervisor.numerics.solvers.newton import SquareSystem, fraction_to_boundary
from supervisor.numerics.solvers.scaling import domains, typical_sizes
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.tables.emulator import Tuning
from supervisor.text import listing


class Dynamics:
    """dx/dt = rates(w, u, p) and 0 = residuals(w, u, p), per second.

    w is x (the states, then each loop's integral term) followed by z (the algebraic variables, then
    each loop's valve), over `sizes`. u are the set-points (with none configured, the inputs) over
    `spans`. p is what is given, in its own units: the fixed inputs, disturbances and parameters, then
    each loop's valve position in manual, and whether each loop is in auto.

    `function(w, u, p)` gives (rates, residuals, the model's values, the cost per second). A valve stops
    at its limits only if it is `saturating`: an optimiser needs smooth equations, and keeps the limits itself.
    If `quasi_steady`, the plant is always at its steady state and the loops are perfect, so there is no x.
    With a `width`, any kinks of the model are rounded off by that much, and p ends with it, at `width_slot`.
    """

    def __init__(
        self, plant: OperatedPlant, saturating: Collection[str] = (), quasi_steady: bool = False, width: float = 0.0
    ) -> None:
        self.plant, self.model, self.quasi_steady = plant, plant.model, quasi_steady
        setup, model = plant.setup, plant.model
        self.controls = list(setup.manipulated) or model.names("input")
        self.loops = {name: valve for name, valve in setup.manipulated.items() if valve != name}
        self.given = [*setup.fixed_inputs, *model.names("disturbance", "parameter")]
        states, valves = model.names("state"), list(self.loops.values())
        integrals = [] if quasi_steady else valves
        self.states = 0 if quasi_steady else len(states) + len(integrals)
        # A loop's integral term is a valve position, and equals the valve's at steady state.
        self.positions = model.positions([*states, *integrals, *model.names("algebraic"), *valves])
        self.size = len(self.positions)
        self.typical = typical_sizes(model)
        if setup.settings.drto.terminal == "free":
            self.typical = batch_sizes(setup, model, self.typical)
        self.sizes = self.typical[self.positions]
        ranges = np.array([one.max - one.min for one in model.variables.values()])
        # A range says how much of a change matters, even on a scale whose zero is far away.
        self.scales = np.where(ranges > 0, np.minimum(self.typical, 5 * ranges), self.typical)
        self.bound_scales = np.minimum(self.scales, _allowed(plant))  # for judging an excess
        spans = np.where(np.isfinite(ranges) & (ranges > 0), np.minimum(ranges, 10 * self.typical), self.typical)
        self.spans = spans[model.positions(self.controls)]
        lower, upper = domains(model)
        self.domain = (lower[self.positions] / self.sizes, upper[self.positions] / self.sizes)
        self._given_positions = model.positions([*self.given, *valves])
        self.modes = slice(len(self._given_positions), len(self._given_positions) + len(valves))
        self._rounded = rounded(model) if width else None
        self.width_slot = self.modes.stop if self._rounded else None
        self._widths = [width] if self._rounded else []
        self._tunings = self._tune()
        self.symbols = (
            ca.SX.sym("w", self.size),
            ca.SX.sym("u", len(self.controls)),
            ca.SX.sym("p", self.modes.stop + len(self._widths)),
        )
        self.function = ca.Function("dynamics", list(self.symbols), self._equations(saturating))
        self._evaluate = BufferedFunction(self.function)
        self._algebra = self._algebraic_system() if self.size > self.states else None

    def p(self, known: Mapping[str, float], manual: Collection[str] = ()) -> Array:
        """What is absent from `known` is nominal. `manual` are the loops that hold their valves."""
        index, size = self.model.index, self.model.point_size
        point = self.model.point({name: value for name, value in known.items() if index.get(name, size) < size})
        return np.concatenate([point[self._given_positions], [name not in manual for name in self.loops], self._widths])

    def slots(self, names: Sequence[str]) -> list[int]:
        """Where these given variables, or valves in manual, are in p."""
        order = [*self.given, *self.loops.values()]
        return [order.index(name) for name in names]

    def w(self, values: Array, u: Array) -> Array:
        """The unknowns at these model values, with each integral term such that its valve is where it is."""
        w = values[self.positions].copy()
        for slot, (name, tuning) in enumerate(self._tunings.items(), self.states - len(self.loops)):
            control = self.controls.index(name)
            w[slot] -= tuning.gain * (u[control] * self.spans[control] - values[self.model.index[name]])
        return w / self.sizes

    def values(self, w: Array, u: Array, p: Array) -> Array:
        return self._evaluate(w, u, self._unrounded(p))[2]

    def _unrounded(self, p: Array) -> Array:
        """For what is shown or checked, and not differentiated."""
        return np.append(p[:-1], EXACT) if self._rounded else p

    def rates_and_values(self, w: Array, u: Array, p: Array) -> tuple[Array, Array]:
        rates, _, values, _ = self._evaluate(w, u, p)
        return rates, values

    def objective(self, w: Array, u: Array, p: Array) -> float:
        """In the model's own sign and unit."""
        return float(self._evaluate(w, u, self._unrounded(p))[3][0]) * self.model.sense * self.model.objective_seconds

    def consistent(self, w: Array, u: Array, p: Array) -> Array | None:
        """`w` with its algebraic part solved for, or None."""
        if self._algebra is None:
            return w
        z = self._algebra.solve(w[self.states :], np.concatenate([w[: self.states], u, p]))
        return None if z is None else np.concatenate([w[: self.states], z])

    def states_behind(self, names: Sequence[str]) -> NDArray[np.intp]:
        """The states in these variables, and in the equations that hold any algebraic variable in them."""
        w = self.symbols[0]
        _, residuals, values, _ = self.function(*self.symbols)
        direct = np.array(ca.which_depends(pick(values, self.model.positions(names)), w, 1, False), bool)
        direct = direct if len(direct) else np.zeros(self.size, bool)
        equations = Pattern(ca.DM(ca.jacobian_sparsity(residuals, w)))
        holding = equations.rows[direct[equations.columns] & (equations.columns >= self.states)]
        direct[equations.columns[np.isin(equations.rows, holding)]] = True
        return np.flatnonzero(direct[: self.states])

    def inside(self, w: Array, before: Array) -> Array:
        """`w`, stopped short of the domain's edge on the way from `before`: a root has no derivative there."""
        return fraction_to_boundary(before, w, *self.domain)

    def _tune(self) -> dict[str, Tuning]:
        if not self.loops or self.quasi_steady:
            return {}
        settings = self.plant.setup.settings
        # A batch has no optimum to linearise at.
        point = self.model.nominal if settings.drto.terminal == "free" else self.plant.reference
        tuner = LoopTuner(self.model, point[: self.model.point_size], self.loops)
        usual = tuner.usual_lag(settings.supervisor.period or (settings.drto.horizon or 100.0) / 200)
        found = tuner.tunings({name: settings.setpoints[name].lag or usual for name in self.loops}, {})
        if found is None:
            raise InputError(
                f"setpoints: in the model, no PI loops hold {listing(self.loops)} steady with "
                f"{listing(self.loops.values())}; check each loop's manipulates and lag"
            )
        return found

    def _equations(self, saturating: Collection[str]) -> list[Expression]:
        model, count = self.model, len(self.loops)
        w, u, p = self.symbols
        unknowns, setpoints = _times(w, self.sizes), _times(u, self.spans)
        entries = dict(zip(self.positions, ca.vertsplit(unknowns), strict=False))  # a valve follows its integral
        entries |= {model.index[name]: p[slot] for slot, name in enumerate(self.given)}
        entries |= {model.index[n]: setpoints[slot] for slot, n in enumerate(self.controls) if n not in self.loops}
        point = ca.vertcat(*(entries[i] for i in sorted(entries)))
        if self._rounded:
            rates, residuals, values, objective = self._rounded.function(ca.vertcat(point, p[-1]))
            values = pick(values, self._rounded.positions(model.variables))
        else:
            rates, residuals, values, objective = model.function(point)
        cost = model.sense * objective / model.objective_seconds
        rates, residuals = [rates], [_times(residuals, 1 / residual_sizes(model, self.typical))]
        if self.quasi_steady:
            residuals.append(_times(rates.pop(), self.plant.setup.period / self.sizes[: len(model.names("state"))]))
            for slot, (name, valve) in enumerate(self.loops.items()):
                error = (values[model.index[name]] - setpoints[self.controls.index(name)]) / self.typical[
                    model.index[name]
                ]
                slack = (values[model.index[valve]] - p[len(self.given) + slot]) / self.typical[model.index[valve]]
                residuals.append(p[self.modes.start + slot] * (error - slack) + slack)
        for slot, (name, tuning) in enumerate(self._tunings.items()):
            integral, valve = unknowns[self.states - count + slot], unknowns[self.size - count + slot]
            held, auto = p[len(self.given) + slot], p[self.modes.start + slot]
            proportional, integrating = (
                ca.exp(entries.get(model.index.get(key, -1), 0.0)) for key in tuning_parameters(name)
            )
            demand = (
                proportional * tuning.gain * (setpoints[self.controls.index(name)] - values[model.index[name]])
                + integral
            )
            travel = model.variables[self.loops[name]]
            if self.loops[name] in saturating and (isfinite(travel.min) or isfinite(travel.max)):
                demand = ca.fmin(ca.fmax(demand, travel.min), travel.max)
            residuals.append((valve - auto * demand - (1 - auto) * held) / self.sizes[self.size - count + slot])
            rates.append(integrating / proportional * (valve - integral) / tuning.reset)
        scaled = _times(ca.vertcat(*rates), 1 / self.sizes[: self.states])
        return [ca.densify(one) for one in (scaled, ca.vertcat(*residuals), values, cost)]

    def _algebraic_system(self) -> SquareSystem:
        w, u, p = self.symbols
        z, given = pick(w, range(self.states, self.size)), ca.vertcat(pick(w, range(self.states)), u, p)
        lower, upper = (ends[self.states :] for ends in self.domain)
        return SquareSystem(self.function(w, u, p)[1], z, given, np.ones(z.numel()), (lower, upper))


def tuning_parameters(loop: str) -> tuple[str, str]:
    """The names of the parameters, if the model has them, that correct a loop's proportional and integral gains.

    Each is the logarithm of a factor. No name of the user's holds an equals sign.
    """
    return f"proportional={loop}", f"integral={loop}"


def _allowed(plant: OperatedPlant) -> Array:
    """The most that each bound's scale may be: a ceiling far below the usual size says that small amounts matter."""
    model, campaign = plant.model, plant.setup.settings.drto.campaign
    ranges = [(name, (one.min, one.max)) for name, one in model.variables.items()]
    for target in (campaign, *campaign.targets.values()) if campaign else ():
        ranges += [(name, one.ends) for name, one in target.spec.items()]
    allowed = np.full(len(model.variables), np.inf)
    for name, (low, high) in ranges:
        ceiling = max(abs(end) for end in (low, high, 0.0) if isfinite(end))
        if 0 < high < np.inf and model.variables[name].kind != "input":
            allowed[model.index[name]] = min(allowed[model.index[name]], 5 * ceiling)
    return allowed


def _times(vector: Expression, factors: Array) -> Expression:
    return vector * factors if len(factors) else ca.SX(0, 1)
