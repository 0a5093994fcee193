"""An extended Kalman filter for the states, and for parameters that wander."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import ceil, inf
from typing import Any

import numpy as np
from scipy.linalg import lapack

from supervisor.errors import InputError, NoResult
from supervisor.estimation.ekf.analysers import Samples
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.dynamic.collocation import Collocation, Linearised, Trajectory
from supervisor.numerics.solvers.newton import Singular
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.tables.estimation import EstimateRange
from supervisor.signals.cycle_input import CycleInput

READING_IGNORED = Event("reading_ignored", "warning", ("name", "value", "expected"))
FILTER_RESTARTED = Event("filter_restarted", "warning")

RANK = 60  # directions of uncertainty kept, besides one for each parameter; exact up to this many states
LONGEST_GAP = 60  # periods without readings that are bridged by prediction
# The defaults, as shares of a variable's scale. A drift is per cycle.
SENSOR, STATE_START, STATE_DRIFT, PARAMETER_START, VALVE_DRIFT = 1e-3, 0.05, 2e-4, 0.1, 0.01
PARAMETER_DRIFT = 0.02  # of its uncertainty at the start
OFFSET_GAIN, OFFSET_FADE = 0.05, 0.001  # per cycle
LARGEST_LESSON = 10.0  # times a cycle's drift; a larger correction mends the estimate, and says little of the model


@dataclass(frozen=True)
class Estimate:
    w: Array  # with u and p, as `Dynamics` has them
    u: Array
    p: Array
    values: Array  # the model's point, then its outputs
    parameters: dict[str, float]
    sigma: dict[str, float]  # the parameters' standard deviations
    errors: dict[str, float]  # each reading less its prediction, made before that reading was used
    correction: Array  # of the scaled states, by this cycle's readings
    used: set[str] = field(default_factory=set)  # the readings that made it; none in the first cycle
    notes: list[Note] = field(default_factory=list)


@dataclass(frozen=True)
class _Belief:
    """The covariance of (scaled states, parameters over their scales) is root @ root.T."""

    w: Array
    p: Array
    root: Array


class KalmanFilter:
    """Call `update` once a cycle. All that it remembers is in the `Memory`, under `owner`.

    `parameters` (by default `estimation.parameters`) are random walks within `bounds` (by default
    `estimation.bounds`); without any, a parameter keeps its sign. The covariance is kept as a square root
    of limited rank, so that the work grows in step with the model.
    """

    def __init__(
        self,
        plant: OperatedPlant,
        parameters: Sequence[str] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        owner: str = "filter",
    ) -> None:
        self._plant, self._owner = plant, owner
        model, settings = plant.model, plant.setup.settings
        self.dynamics = dynamics = Dynamics(plant, saturating=True)
        if not dynamics.states:
            raise InputError(f"the model {model.name} has no states, so there is nothing to follow in time")
        self.parameters = list(dict.fromkeys(settings.estimation.parameters if parameters is None else parameters))
        told = {*model.names("state", "algebraic", "output"), *dynamics.loops.values(), *self.parameters}
        self.measurements = [name for name in settings.measurements if name in told]
        self._slots = dynamics.slots(self.parameters)
        self._scales = dynamics.typical[model.positions(self.parameters)]
        self._step = Collocation(dynamics, 3, (), self._slots)
        # An interval of no length solves the algebraic equations, and gives the measurements' derivatives.
        self._instant = Collocation(dynamics, 1, self.measurements, self._slots)
        sigmas = zip(self.measurements, dynamics.scales[model.positions(self.measurements)], strict=True)
        self._sigmas = np.array([settings.measurements[name].sigma or SENSOR * scale for name, scale in sigmas])
        ends = [(bounds or {}).get(name) or self._own_bounds(name) for name in self.parameters]
        self._bounds = np.array(ends, dtype=float).reshape(-1, 2).T
        self._start, self._drift = self._spreads()
        # A large model errs only in the states that the measurements show, and in an even sample of the rest.
        shown = dynamics.states_behind([*self.measurements, *dynamics.loops.values()])
        sample = np.linspace(0, dynamics.states - 1, max(RANK - len(shown), 0)).round().astype(int)
        self._noisy = np.arange(dynamics.states) if dynamics.states <= RANK else np.union1d(shown, sample)

    def update(
        self, cycle_input: CycleInput, known: Mapping[str, float], memory: Memory, ignored: Collection[str] = ()
    ) -> Estimate:
        """Predict up to now and correct. Raises `NoResult` if the model has no solution there.

        `known` are the measured disturbances, parameters and inputs. Measurements in `ignored` get an
        entry in `errors`, but correct nothing: with all of them ignored, this is the model run alongside.
        """
        dynamics = self.dynamics
        u = np.array([cycle_input.loops[name].value for name in dynamics.controls]) / dynamics.spans
        p = dynamics.p(known, cycle_input.manual)
        kept = memory.working.get(f"{self._owner}.belief")
        notes: list[Note] = []
        with np.errstate(all="ignore"):
            belief = self._predict(kept, cycle_input, u, p) if kept else self._resume(cycle_input, u, p, memory)
            found = self._correct(belief, cycle_input, u, memory, ignored) if belief else None
            if found is None:
                if kept:
                    notes.append(FILTER_RESTARTED("the states could not be predicted, so they are estimated afresh"))
                memory.working.pop(f"{self._owner}.samples", None)
                found = self._correct(self._first(cycle_input, u, p, memory), cycle_input, u, memory, ignored, passes=4)
        if found is None:
            raise NoResult("the states cannot be estimated: the model has no solution near the measurements")
        return replace(found, notes=notes + found.notes)

    def learn_offsets(self, estimate: Estimate, memory: Memory, pace: float) -> None:
        """Add a share of this cycle's correction to the rates, so that a wrong model comes to predict the plant.

        `pace` is from 0 to 1. The offsets fade, which hands back to the parameters what those can explain.
        """
        dynamics, period, p = self.dynamics, self._plant.setup.period, estimate.p.copy()
        largest = LARGEST_LESSON * self._drift[: dynamics.states] * np.sqrt(period)
        lesson = np.minimum(np.maximum(estimate.correction, -largest), largest)
        p[dynamics.offsets] += pace * OFFSET_GAIN * lesson / period - OFFSET_FADE * p[dynamics.offsets]
        memory.working[f"{self._owner}.belief"] = memory.working[f"{self._owner}.belief"] | {"p": p}

    def forget_states(self, memory: Memory) -> None:
        """Start the states afresh in the next update, as for a new batch. The parameters stay."""
        memory.working.pop(f"{self._owner}.belief", None)
        memory.lasting.pop(f"{self._owner}.states", None)

    def _own_bounds(self, name: str) -> tuple[float, float]:
        variable = self._plant.model.variables[name]
        low, high = -inf, inf
        if abs(variable.value) > 3 * variable.deviation:
            low, high = (1e-6 * variable.value, inf) if variable.value > 0 else (-inf, 1e-6 * variable.value)
        own = self._plant.setup.settings.estimation.bounds.get(name) or EstimateRange()
        return low if own.min is None else own.min, high if own.max is None else own.max

    def _spreads(self) -> tuple[Array, Array]:
        """The scaled standard deviations at the start, and of a second's drift."""
        dynamics, model, setup = self.dynamics, self._plant.model, self._plant.setup
        tuning, n = setup.settings.estimation.filter, dynamics.states
        scales = dynamics.scales[dynamics.positions[:n]]
        expected = np.array([model.variables[name].deviation for name in self.parameters])
        start = np.append(STATE_START * scales, np.where(expected > 0, expected, PARAMETER_START * self._scales))
        names = [*model.names("state"), *[""] * len(dynamics.loops), *self.parameters]
        start = np.array([tuning.uncertainty.get(name, one) for name, one in zip(names, start, strict=True)])
        shares = np.where(np.arange(n) < n - len(dynamics.loops), STATE_DRIFT, VALVE_DRIFT)
        hourly = np.append(shares * scales, PARAMETER_DRIFT * start[n:]) * np.sqrt(3600 / setup.period)
        hourly = np.array([tuning.drift.get(name, one) for name, one in zip(names, hourly, strict=True)])
        sizes = np.append(dynamics.sizes[:n], self._scales)
        return start / sizes, hourly / 60 / sizes

    def _noise(self, spreads: Array, cycle: int) -> Array:
        """Independent errors as columns. Of too many states, each takes its turn."""
        turns = ceil(len(self._noisy) / RANK)
        states = self._noisy[cycle % turns :: turns]
        chosen = np.append(states, np.arange(self.dynamics.states, len(spreads)))
        columns = np.zeros((len(spreads), len(chosen)))
        columns[chosen, np.arange(len(chosen))] = spreads[chosen]
        columns[:, : len(states)] *= np.sqrt(turns)
        return columns

    def _remembered(self, p: Array, memory: Memory) -> Array:
        stored, p = memory.lasting.get(f"{self._owner}.parameters", {}), p.copy()
        estimates = [stored.get(name, p[slot]) for name, slot in zip(self.parameters, self._slots, strict=True)]
        p[self._slots] = np.clip(estimates, *self._bounds)
        return p

    def _first(self, cycle_input: CycleInput, u: Array, p: Array, memory: Memory) -> _Belief:
        """The steady state that best fits the readings, or else the first guess with the readings put in."""
        plant, model, p = self._plant, self._plant.model, self._remembered(p, memory)
        given = dict(zip([*self.dynamics.given, *self.dynamics.loops.values()], p.tolist(), strict=False))
        read = {name: cycle_input.measured[name] for name in self.measurements if name in cycle_input.measured}
        direct = {name: value for name, value in (cycle_input.setpoints | read).items() if name not in self.parameters}
        drto = plant.setup.settings.drto
        batch = drto.terminal == "free" and self._owner == "filter"
        direct = (drto.start if batch else {}) | direct
        point = guess = model.point(given | {n: v for n, v in direct.items() if model.index[n] < model.point_size})
        if not batch:
            steady_map = plant.steady_map(cycle_input.manual)
            s = np.array([(given | cycle_input.setpoints)[name] for name in steady_map.specified])
            options = [steady_map.near(guess, s), steady_map.solve(guess, s, plant.reference)]
            positions = model.positions(read)
            scales, readings = self.dynamics.scales[positions], np.array(list(read.values()))
            fits = [(np.abs((one.values[positions] - readings) / scales).sum(), one.values) for one in options if one]
            # With nothing to tell them apart, the branch of the optimum is the likelier.
            point = min(reversed(fits), key=lambda fit: fit[0])[1] if fits else guess
        w = self.dynamics.inside(point[self.dynamics.positions] / self.dynamics.sizes, self._usual())
        return _Belief(w, p, self._noise(self._start, cycle_input.cycle))

    def _usual(self) -> Array:
        return np.asarray(self._plant.model.nominal[self.dynamics.positions] / self.dynamics.sizes)

    def _resume(self, cycle_input: CycleInput, u: Array, p: Array, memory: Memory) -> _Belief | None:
        """After a restart: a batch or a transition has states that no steady state would give back."""
        stored = memory.lasting.get(f"{self._owner}.states")
        names = self._plant.model.names("state")
        if not stored or stored["values"].keys() != set(names):
            return None
        first = self._first(cycle_input, u, p, memory)
        w = first.w.copy()
        w[: len(names)] = np.array([stored["values"][name] for name in names]) / self.dynamics.sizes[: len(names)]
        w = self.dynamics.inside(w, self._usual())
        kept = {**vars(first), "time": stored["time"], "w": w, "u": u, "in_control": False}
        return self._predict(kept, cycle_input, u, p)

    def _predict(self, kept: Mapping[str, Any], cycle_input: CycleInput, u: Array, p: Array) -> _Belief | None:
        seconds, period = cycle_input.time - kept["time"], self._plant.setup.period
        if not 0 <= seconds <= LONGEST_GAP * period:
            return None
        cycles, given, n = max(round(seconds / period), 1), len(self.dynamics.given), self.dynamics.states
        p = p.copy()
        p[self._slots], p[self.dynamics.offsets] = kept["p"][self._slots], kept["p"][self.dynamics.offsets]
        between = np.concatenate([(p + kept["p"])[:given] / 2, p[given:]])
        # Our own move came right after the last cycle; anyone else's may have come at any time.
        held = u if kept["in_control"] and cycles == 1 else (u + kept["u"]) / 2
        linear, w = self._advanced(kept["w"], held, between, seconds, cycles)
        if linear is None:
            return None
        root = np.vstack([self._spread(self._step, linear, kept["root"])[self._step.state_rows], kept["root"][n:]])
        spreads = self._drift * np.sqrt(seconds)
        if cycles > 1:
            spreads[:n] += self._start[:n] * min(float(np.abs(u - kept["u"]).max()), 1.0)
        return _Belief(w, p, np.hstack([root, self._noise(spreads, cycle_input.cycle)]))

    def _advanced(self, w: Array, u: Array, p: Array, seconds: float, cycles: int) -> tuple[Linearised | None, Array]:
        """(The derivatives along the way, w at its end), in finer steps if need be."""
        for parts in (1, 4, 32):
            count = min(cycles * parts, 128)
            guess = self._step.still(w, u, p, np.full(count, seconds / count))
            with suppress(Singular):
                linear = self._step.linearise(guess)
                if found := self._step.simulate(guess, linear.chain, 1e-7):
                    near = np.abs(found[0].w - guess.w).max() < 0.01
                    return linear if near else self._step.linearise(found[0]), found[0].w[-1, -len(w) :]
        return None, w

    def _spread(self, collocation: Collocation, linear: Linearised, root: Array) -> Array:
        """How the last interval's results move along each column of `root`."""
        n, controls = self.dynamics.states, len(self.dynamics.controls)
        rest = np.zeros((len(linear.results), controls + 1 + len(self._slots), root.shape[1]))
        rest[:, controls + 1 :] = root[n:] * self._scales[:, None]
        return np.asarray(linear.result_jacobian.times(collocation.respond(linear, rest, root[:n]))[-1])

    def _observe(self, belief: _Belief, u: Array) -> tuple[Trajectory, Array, Array] | None:
        """(The instant, the measured variables there, their change along each column of the root)."""
        w = self.dynamics.consistent(belief.w, u, belief.p)
        if w is None:
            return None
        instant = self._instant.still(w, u, belief.p, np.zeros(1))
        try:
            linear = self._instant.linearise(instant)
        except Singular:
            return None
        rows, scales = self._instant.constrained_rows, self._instant.scales
        spread = self._spread(self._instant, linear, belief.root)[rows]
        return instant, linear.results[0, rows] * scales, spread * scales[:, None]

    def _moved(self, belief: _Belief, w: Array, step: Array) -> _Belief:
        """The belief moved by `step` and kept inside its domains; `w` gives the algebraic guess."""
        n = self.dynamics.states
        w, p = np.append(belief.w[:n] + step[:n], w[n:]), belief.p.copy()
        p[self._slots] = np.minimum(
            np.maximum(p[self._slots] + step[n:] * self._scales, self._bounds[0]), self._bounds[1]
        )
        before = np.minimum(np.maximum(belief.w, self.dynamics.domain[0]), self.dynamics.domain[1])
        return _Belief(self.dynamics.inside(w, before), p, belief.root)

    def _correct(
        self,
        prior: _Belief,
        cycle_input: CycleInput,
        u: Array,
        memory: Memory,
        ignored: Collection[str],
        passes: int = 1,
    ) -> Estimate | None:
        """min |d|^2 + |(errors - spread d) / sigma|^2, then move by root @ d. More `passes` relinearise."""
        if (seen := self._observe(prior, u)) is None:
            return None
        instant, predicted, spread = seen
        samples = Samples(
            self.measurements,
            self._plant.setup.settings.estimation.filter.delay,
            memory.working.get(f"{self._owner}.samples"),
        )
        readings = np.array([cycle_input.measured.get(name, np.nan) for name in self.measurements])
        errors = samples.errors(cycle_input.time, readings, predicted)
        variances = self._sigmas**2 + samples.staleness(cycle_input.time, readings, predicted)
        used = np.isfinite(errors + variances) & np.array([name not in ignored for name in self.measurements], bool)
        scores = np.where(used, errors / np.sqrt(variances + (spread**2).sum(axis=1)), np.nan)
        wild = samples.wild(scores) & (passes == 1)
        used &= ~wild
        weights, left = 1 / np.sqrt(variances[used]), errors
        for remaining in reversed(range(passes)):
            d, factor = _least_squares(spread[used] * weights[:, None], left[used] * weights)
            belief = self._moved(prior, instant.w[0], prior.root @ d)
            if not remaining or (seen := self._observe(belief, u)) is None:
                break
            instant, now, spread = seen
            left = errors + predicted - now + spread @ d
        w = self.dynamics.consistent(belief.w, u, belief.p)
        if w is None or not np.isfinite(w).all():
            return None
        root = _compressed(lapack.dtrtrs(factor, prior.root.T, trans=1)[0].T, RANK + len(self.parameters))
        estimate = self._keep(_Belief(w, belief.p, root), u, cycle_input, memory)
        estimate.correction[:] = (w - prior.w)[: self.dynamics.states] * (passes == 1)
        corrected = estimate.values[self._plant.model.positions(self.measurements)]
        memory.working[f"{self._owner}.samples"] = samples.keep(cycle_input.time, readings, predicted, corrected)
        for slot, name in enumerate(self.measurements):
            if name in cycle_input.measured:
                estimate.errors[name] = float(errors[slot])
            if used[slot] and passes == 1:
                estimate.used.add(name)
            if wild[slot]:
                value, expected = float(readings[slot]), float(predicted[slot])
                text = f"{name} reads {value:.6g} where {expected:.6g} was expected; it is believed if it stays there"
                estimate.notes.append(READING_IGNORED(text, name=name, value=value, expected=expected))
        return estimate

    def _keep(self, belief: _Belief, u: Array, cycle_input: CycleInput, memory: Memory) -> Estimate:
        values, n = self.dynamics.values(belief.w, u, belief.p), self.dynamics.states
        parameters = dict(zip(self.parameters, belief.p[self._slots].tolist(), strict=True))
        sigma = dict(
            zip(self.parameters, (np.sqrt((belief.root[n:] ** 2).sum(axis=1)) * self._scales).tolist(), strict=True)
        )
        circumstances = {"time": cycle_input.time, "u": u, "in_control": cycle_input.in_control}
        memory.working[f"{self._owner}.belief"] = circumstances | vars(belief)
        memory.lasting[f"{self._owner}.parameters"] = parameters
        states = dict(zip(self._plant.model.names("state"), values.tolist(), strict=False))
        memory.lasting[f"{self._owner}.states"] = {"time": cycle_input.time, "values": states}
        return Estimate(belief.w, u, belief.p, values, parameters, sigma, {}, np.zeros(n))


def _least_squares(matrix: Array, right: Array) -> tuple[Array, Array]:
    """(d, R) for min |d|^2 + |right - matrix d|^2, where R'R is the Hessian. QR, so that nothing is squared."""
    rows, count = matrix.shape
    stacked = np.zeros((rows + count + 1, count + 1), order="F")
    stacked[:rows, :count], stacked[:rows, count] = matrix, right
    stacked[rows + np.arange(count), np.arange(count)] = 1.0
    factor = lapack.dgeqrf(stacked, overwrite_a=True)[0][:count]  # only its upper triangle is ever read
    return lapack.dtrtrs(factor[:, :count], factor[:, count])[0], factor[:, :count]


def _compressed(root: Array, most: int) -> Array:
    """A root of the same covariance with few columns, or of its `most` largest directions."""
    if root.shape[1] <= min(2 * len(root), most):
        return root
    if len(root) <= most:
        return np.asarray(np.tril(lapack.dgeqrf(root.T)[0][: len(root)].T))
    return np.asarray(root @ np.linalg.eigh(root.T @ root)[1][:, -most:])
