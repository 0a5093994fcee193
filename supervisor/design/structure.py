"""Control structure selection by economics (Kookos, 2005): which variables to hold, and on what laws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import comb

from supervisor.design.appraisal import Appraiser, Structure
from supervisor.design.laws import Form
from supervisor.design.periods import Periods, make_periods
from supervisor.design.pool import shared
from supervisor.design.search import Pruning, list_all, perform
from supervisor.errors import InputError
from supervisor.model.compiled import CompiledModel
from supervisor.settings.policy import measured_scales
from supervisor.settings.root import Settings

LISTED_UP_TO = 100  # structures; more are pruned, unless the settings say otherwise
MOST_LISTED = 5_000
MOST_STRUCTURES = 100_000_000
MOST_CANDIDATES = 100

History = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Ranking:
    """`structures` start with the recommended one, if any is, and go on by objective."""

    bound: float
    structures: list[Structure]
    periods: Periods
    form: Form
    possible: int
    solves: int
    pruned: bool

    @property
    def recommended(self) -> Structure | None:
        return next((one for one in self.structures if one.usable), None)


def holdable(model: CompiledModel, settings: Settings, free: Sequence[str]) -> list[str]:
    """The candidates, then the free inputs. With none listed, whatever is measured or is a set-point."""
    named = settings.design.candidates or [*settings.setpoints, *settings.measurements]
    wanted = set(model.names("state", "algebraic", "output")) | set(free if settings.design.candidates else ())
    candidates = list(dict.fromkeys([*(name for name in named if name in wanted), *free]))
    count = comb(len(candidates), len(free))
    if not free:
        raise InputError("the model has no inputs, so there is no structure to choose")
    if len(candidates) > MOST_CANDIDATES:
        raise InputError(f"design.candidates: {len(candidates)} with the inputs, above the limit of {MOST_CANDIDATES}")
    if count > (most := MOST_LISTED if settings.design.search == "all" else MOST_STRUCTURES):
        cure = "list fewer" + ', or use design.search = "prune"' * (count <= MOST_STRUCTURES)
        raise InputError(f"design.candidates: these make {count:,} structures, above the limit of {most:,}; {cure}")
    return candidates


def make_appraiser(
    model: CompiledModel, settings: Settings, free: Sequence[str], named: Sequence[str], history: History | None = None
) -> Appraiser:
    design = settings.design
    form = Form(measured_scales(model, settings), design.order)
    return Appraiser(model, free, named, make_periods(model, design, history), form, design.ranges)


def rank(
    appraiser: Appraiser,
    candidates: Sequence[str],
    settings: Settings,
    processes: int = 1,
    advance: Callable[[int], None] = lambda _: None,
) -> Ranking:
    """`advance` is told how many more structures have been solved or ruled out."""
    size, design = len(appraiser.ensemble.free), settings.design
    possible = solves = comb(len(candidates), size)
    pruned = design.search == "prune" or (design.search == "auto" and possible > LISTED_UP_TO)
    with shared(partial(perform, appraiser), min(processes, possible)) as spread:
        if pruned:
            search = Pruning(candidates, size, design.keep, spread, advance)
            structures, solves = search.run(appraiser.bound.cost), search.solves
        else:
            structures = list_all(candidates, size, spread, advance)
    first = next((one for one in structures if one.usable), None)
    structures.sort(key=lambda one: one is not first)
    bound = appraiser.ensemble.objective(appraiser.bound.cost)
    return Ranking(bound, structures, appraiser.periods, appraiser.form, possible, solves, pruned)
