"""How far inside each limit to stay."""

from collections.abc import Mapping
from math import sqrt
from statistics import NormalDist

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.events import Event
from supervisor.memory import Memory
from supervisor.model.compiled import Limit
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.tables.backoff import FEWEST_CYCLES, Adapted
from supervisor.signals.cycle_input import CycleInput

BACKOFF_SHORT = Event("backoff_short", "warning", ("limit", "wanted", "most"), lasting=True)
MEMORY_CYCLES = 200  # unless configured
WARM_UP = 0.25  # the share of its memory over which a new margin comes down from its most
SATURATED = 1e-3  # the share of its travel within which a valve is at its end


class AdaptiveBackoff:
    """A fixed margin is as configured. An adapted one is the mean + alpha * spread of the surprise.

    The surprise is how much nearer its limit a variable is measured than the supervisor meant it to be.
    Unlike the variable's own spread, it leaves out the supervisor's moves, so a margin does not feed itself.
    """

    def __init__(self, plant: OperatedPlant) -> None:
        self._plant, self._setup = plant, plant.setup
        settings = self._setup.settings.backoff
        self._fixed, self._adapted = settings.fixed, settings.adapted
        self._limits = {limit.name: limit for limit in plant.model.limits}

    def update(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> None:
        corrected.backoff = dict(self._fixed)
        if not self._adapted:
            return
        for name, surprise in self._surprises(cycle_input, memory).items():
            self._learn(name, surprise, memory)
        for name, adapted in self._adapted.items():
            corrected.backoff[name] = self._margin(name, adapted, corrected, memory)
        if corrected.hold:
            memory.working.pop("margins.meant", None)
        else:
            memory.working["margins.meant"] = {
                "known": dict(corrected.known),
                "bias": {name: corrected.bias.get(self._limits[name].variable, 0.0) for name in self._adapted},
                "margins": {name: corrected.backoff[name] for name in self._adapted},
            }

    def _surprises(self, cycle_input: CycleInput, memory: Memory) -> dict[str, float]:
        """Of the limits that can be judged in this cycle, against what the last cycle knew."""
        meant = memory.working.get("margins.meant")
        limits = [self._limits[name] for name in self._adapted if self._judgeable(self._limits[name], cycle_input)]
        if meant is None or not limits:
            return {}
        held = {name: loop.value for name, loop in cycle_input.loops.items() if loop.mode != "manual"}
        steady = (
            self._steady(cycle_input, meant["known"], memory) if any(one.variable not in held for one in limits) else {}
        )
        surprises = {}
        for limit in limits:
            if limit.variable in held:
                expected = limit.sign * held[limit.variable]
            elif steady:
                expected = limit.sign * (steady[limit.variable] + meant["bias"][limit.name])
                if cycle_input.in_control:  # an excess that the moves were too small to prevent needs a margin too
                    expected = min(expected, limit.sign * limit.value - meant["margins"][limit.name])
            else:
                continue
            surprises[limit.name] = limit.sign * cycle_input.measured[limit.variable] - expected
        return surprises

    def _judgeable(self, limit: Limit, cycle_input: CycleInput) -> bool:
        """A loop that cannot follow its set-point would wind the margin up, and gain nothing by it."""
        if limit.variable not in cycle_input.measured:
            return False
        valve = self._setup.manipulated.get(limit.variable, limit.variable)
        if valve == limit.variable:
            return True
        loop, travel = cycle_input.loops[limit.variable], self._setup.model.variables[valve]
        if loop.mode == "manual":
            return False
        if (position := cycle_input.measured.get(valve)) is None:
            return True
        near = SATURATED * min(travel.max - travel.min, abs(travel.value) or 1.0)
        return travel.min + near < position < travel.max - near

    def _steady(self, cycle_input: CycleInput, known: Mapping[str, float], memory: Memory) -> dict[str, float]:
        """Where the model settles with the present set-points; empty if nowhere."""
        found = self._plant.steady_state(
            cycle_input.setpoints, known, cycle_input.manual, memory.working.get("margins.steady")
        )
        memory.working["margins.steady"] = found.values if found else None
        return self._plant.model.named(found.values) if found else {}

    def _cycles(self, adapted: Adapted) -> float:
        return adapted.memory / self._setup.period if adapted.memory else MEMORY_CYCLES

    def _learn(self, name: str, surprise: float, memory: Memory) -> None:
        """Plain averages until the memory is full, and exponential forgetting from then on.

        The variance is twice that on the limit's side: the same for normal noise, and fair to a skewed one.
        """
        adapted, seen = self._adapted[name], _seen(name, memory)
        # One wild reading must not hold the margin at its most for days.
        step = min(max(surprise, -2 * adapted.most), 2 * adapted.most) - seen["mean"]
        count = min(seen["count"] + 1, self._cycles(adapted))
        memory.lasting[f"margins.{name}"] = {
            "count": count,
            "mean": seen["mean"] + step / count,
            "variance": (1 - 1 / count) * (seen["variance"] + 2 * max(step, 0.0) ** 2 / count),
        }

    def _margin(self, name: str, adapted: Adapted, corrected: CorrectedModel, memory: Memory) -> float:
        seen, limit = _seen(name, memory), self._limits[name]
        # Under noise a bias errs on the safe side. By that much, and no more, it is a margin already.
        cautious = max(limit.sign * corrected.bias.get(limit.variable, 0.0), 0.0)
        wanted = max(seen["mean"], -cautious) + NormalDist().inv_cdf(adapted.confidence) * sqrt(seen["variance"])
        trust = min(seen["count"] / max(WARM_UP * self._cycles(adapted), FEWEST_CYCLES), 1.0)
        if wanted > adapted.most and trust == 1:
            message = (
                f"keeping {name} {100 * adapted.confidence:g} % of the time needs a margin of at least {wanted:.3g}, "
                f"but its most is {adapted.most:g}"
            )
            corrected.notes.append(BACKOFF_SHORT(message, limit=name, wanted=wanted, most=adapted.most))
        return trust * min(max(wanted, adapted.least), adapted.most) + (1 - trust) * adapted.most


def spread(name: str, memory: Memory) -> float | None:
    """The standard deviation that an adapted margin has seen so far."""
    seen = _seen(name, memory)
    return sqrt(seen["variance"]) if seen["count"] > 1 else None


def _seen(name: str, memory: Memory) -> dict[str, float]:
    return {"count": 0.0, "mean": 0.0, "variance": 0.0, **memory.lasting.get(f"margins.{name}", {})}
