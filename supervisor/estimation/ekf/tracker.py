"""Runs the filter from cycle to cycle, and starts it again after a restart, a reload or a failure.

The whole estimate is in the working memory. What a restart must not lose is also in the lasting memory, without its
correlations. If the equations have changed since, the corrections start afresh from the first readings, and the last
estimate stands in for any reading that is missing. Either way a limit that was being kept is still kept.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.corrections.priors import USUAL_LAG
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.ekf.filter import FilterState, KalmanFilter, Update
from supervisor.estimation.ekf.start import starting_values
from supervisor.events import Event
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array
from supervisor.numerics.solvers.lu import Singular
from supervisor.signals.cycle_input import CycleInput

FILTER_RESTARTED = Event("filter_restarted", "warning")


@dataclass(frozen=True)
class Learnt:
    """An estimate that outlasts a restart. `digest` is that of the `ErrorModel` which it is for."""

    digest: str = ""
    values: dict[str, float] = field(default_factory=dict)  # of the unknowns, and the origins of the gain corrections
    stds: dict[str, float] = field(default_factory=dict)
    responses: dict[str, float] = field(default_factory=dict)
    time: float = 0.0
    states: Array | None = None  # the w of `Dynamics`, in the model's units
    batch: float | None = None  # the number of the batch that the states belong to


STATE = Slot("filter.state", FilterState)
OPEN_LOOPS = Slot("filter.open_loops", list[str])
LEARNT = Slot("filter.learnt", Learnt, lasting=True)


@dataclass(frozen=True)
class Estimate:
    """The filter's update, with the corrected model evaluated at it."""

    update: Update
    learnt: Learnt
    rates: Array
    values: Array


class Tracker:
    """With `batch`, the states start from the charge, and do so again whenever the batch's number changes."""

    def __init__(self, augmented: AugmentedModel, patience: float, batch: bool) -> None:
        self.augmented, self.filter, self._batch = augmented, KalmanFilter(augmented, patience), batch

    def update(
        self,
        cycle_input: CycleInput,
        known: Mapping[str, float],
        readings: Mapping[str, float],
        memory: Memory,
        *,
        suspects: frozenset[str] = frozenset(),
        validated_at: float = -np.inf,
        batch: float | None = None,
    ) -> Estimate:
        """`known` are the last good readings and reported estimates. Raises `NoResult` if there is no estimate."""
        augmented, dynamics, errors = self.augmented, self.augmented.dynamics, self.augmented.errors
        # A loop that has only just closed was open for some of the interval.
        open_now = augmented.open_loops(cycle_input)
        opened = open_now.union(OPEN_LOOPS.read(memory) or ())
        OPEN_LOOPS.write(memory, sorted(open_now))
        loops = {
            name: replace(loop, mode="manual") if name in opened else loop for name, loop in cycle_input.loops.items()
        }
        cycle_input = replace(cycle_input, loops=loops)
        learnt, state = LEARNT.read(memory) or Learnt(), STATE.read(memory)
        if learnt.digest != errors.digest:
            learnt, state = Learnt(responses=learnt.responses), None
        elif learnt.batch != batch:
            learnt, state = replace(learnt, states=None, responses={}), None
        elif state is not None and state.time < learnt.time:  # after a restart the working memory may be the older
            state = None
        # A measured disturbance's last reading is newer than any estimate of it that was put aside.
        values = {**known, **learnt.values, **{name: readings[name] for name in errors.drivers if name in readings}}
        update, continuing = None, state is not None
        with np.errstate(all="ignore"):
            if not values.keys() >= errors.origins.keys():
                values = self._origins(cycle_input, values, readings) | values
            with suppress(NoResult, Singular):
                if state is None and learnt.states is not None:
                    w = learnt.states / dynamics.sizes
                    state = self.filter.resume(cycle_input, learnt.time, *self._unknowns(values, learnt), w)
                if state is not None:
                    update = self.filter.update(state, cycle_input, values, readings, suspects, validated_at)
            if update is None:
                first = {**learnt.responses, **readings}
                first_readings = np.array([np.nan if n in suspects else first.get(n, np.nan) for n in errors.responses])
                try:
                    unknowns, stds = self._unknowns(values, learnt)
                    state = self.filter.start(cycle_input, values, unknowns, stds, first_readings, self._batch)
                    update = self.filter.update(state, cycle_input, values, readings, suspects, np.inf)
                except Singular:
                    raise NoResult("the states cannot be estimated: the model has no derivatives there") from None
                if continuing:
                    update.notes.append(
                        FILTER_RESTARTED("the states could not be predicted, so they are estimated afresh")
                    )
        state = update.state
        rates, estimated = dynamics.rates_and_values(state.w, state.u, update.p)
        if not np.isfinite(state.belief.root.sum() + rates.sum() + estimated[augmented.response_positions].sum()):
            raise NoResult("the states cannot be estimated: the model has no value at the estimate")
        learnt = Learnt(
            errors.digest,
            values={name: values[name] for name in errors.origins}
            | dict(zip(augmented.names, state.belief.mean.tolist(), strict=False)),
            stds=dict(zip(augmented.names, state.belief.std(augmented.unknowns).tolist(), strict=True)),
            responses=dict(zip(errors.responses, estimated[augmented.response_positions].tolist(), strict=True)),
            time=cycle_input.time,
            states=state.w * dynamics.sizes,
            batch=batch,
        )
        STATE.write(memory, state)
        LEARNT.write(memory, learnt)
        return Estimate(update, learnt, rates, estimated)

    @staticmethod
    def go_back(learnt: Learnt | None, memory: Memory) -> None:
        """Start afresh in the next cycle from these earlier corrections, or from none."""
        STATE.write(memory, None)
        LEARNT.write(memory, learnt and replace(learnt, states=None, responses={}))

    def _unknowns(self, values: Mapping[str, float], learnt: Learnt) -> tuple[Array, Array]:
        """(their values, their standard deviations), with the priors for any that have not been learnt."""
        augmented, unknowns = self.augmented, self.augmented.errors.unknowns
        # A lag that is too short would be learnt as a gain that is too low, which is the unsafe error. So the lags of a
        # model with no dynamics start at the usual time constant.
        first_pole = (1 - 1 / USUAL_LAG) * augmented.static
        means = np.array(
            [values.get(unknown.name, unknown.nominal or first_pole * (unknown.kind == "lag")) for unknown in unknowns]
        )
        stds = np.array([learnt.stds.get(unknown.name, unknown.prior) for unknown in unknowns])
        return means.clip(augmented.low, augmented.high), stds

    def _origins(
        self, cycle_input: CycleInput, values: dict[str, float], readings: Mapping[str, float]
    ) -> dict[str, float]:
        """The gain corrections turn about the point at which the plant is first found."""
        augmented, model = self.augmented, self.augmented.model
        read = {name: readings[name] for name in augmented.errors.responses if name in readings}
        start = model.named(starting_values(augmented, cycle_input, values, read, self._batch)[0]) | read
        return {name: start[variable] for name, variable in augmented.errors.origins.items()}
