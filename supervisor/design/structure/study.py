"""Control structure selection by economics (Kookos, 2005): which variables to hold, and on what laws."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from math import comb

from supervisor.design.structure.branch_and_bound import Advance, Pruning, list_all, perform, ranked
from supervisor.design.structure.evaluate import Held, Structure, StructureEvaluator
from supervisor.design.structure.laws import Form
from supervisor.design.structure.periods import History, Periods, make_periods
from supervisor.design.structure.pool import shared
from supervisor.errors import InputError
from supervisor.model.compiled import CompiledModel
from supervisor.settings.root import Settings
from supervisor.settings.setup import Setup
from supervisor.settings.tables.design import StructureSettings
from supervisor.settings.tables.policy import measured_scales

LISTED_UP_TO = 100  # structures; more are pruned, unless the settings say otherwise
MOST_LISTED = 5_000
MOST_STRUCTURES = 100_000_000
MOST_CANDIDATES = 100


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
    covered: bool  # whether laws had to keep the limits between the periods too
    present: Structure | None  # the configured loops, with such laws if the ranked ones fail there

    @property
    def recommended(self) -> Structure | None:
        return next((one for one in self.structures if one.usable), None)

    def holding(self, names: Iterable[str]) -> Structure | None:
        wanted = set(names)
        return next((one for one in self.structures if set(one.held) == wanted), None)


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


def rank(
    appraiser: StructureEvaluator,
    candidates: Sequence[str],
    design: StructureSettings,
    processes: int = 1,
    advance: Advance = lambda _: None,
    also: Held = (),
) -> Ranking:
    """`advance` hears how many more structures are solved or ruled out. `also` is listed even if pruned."""
    size = len(appraiser.ensemble.free)
    possible = solves = comb(len(candidates), size)
    pruned = design.search == "prune" or (design.search == "auto" and possible > LISTED_UP_TO)
    with shared(partial(perform, appraiser), min(processes, possible)) as spread:
        if pruned:
            search = Pruning(candidates, size, design.keep, spread, advance)
            structures, solves = search.run(appraiser.bound.cost), search.solves
        else:
            structures = list_all(candidates, size, spread, advance)
    wanted = tuple(name for name in candidates if name in also)
    if len(wanted) == size and all(one.held != wanted for one in structures):
        structures = ranked([*structures, appraiser.appraise(wanted)], candidates)
    present = next((one for one in structures if one.held == wanted), None)
    if present and present.laws and not present.usable and not appraiser.covers:
        present = appraiser.appraise(wanted, cover=True)
    first = next((one for one in structures if one.usable), None)
    structures.sort(key=lambda one: one is not first)
    bound = appraiser.ensemble.objective(appraiser.bound.cost)
    periods, form = appraiser.periods, appraiser.form
    return Ranking(bound, structures, periods, form, possible, solves, pruned, appraiser.covers, present)


def select(
    setup: Setup,
    history: History | None = None,
    processes: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Ranking:
    """The whole study, within the model's own limits and with every input free."""
    model, settings, design = setup.model, setup.settings, setup.settings.design
    free = model.names("input")
    candidates = holdable(model, settings, free)
    periods, form = (
        make_periods(model, design, history),
        Form(measured_scales(model, settings.measurements), design.order),
    )
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(done, comb(len(candidates), len(free)))

    advance(0)
    appraiser = StructureEvaluator(model, free, candidates, periods, form, design.ranges, design.cover)
    return rank(appraiser, candidates, design, processes, advance, tuple(settings.setpoints))
