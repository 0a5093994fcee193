"""Control structure selection by economics (Kookos 2005): which variables to control, and on what set-point laws.

A structure controls as many of the candidates as the plant has free inputs. `evaluate` finds a structure's best laws
and its mean cost over the `periods`, and `branch_and_bound` searches the structures. The paper solves both at once as a
mixed-integer programme.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from math import comb

from supervisor.design.structure.branch_and_bound import Advance, BranchAndBound, list_all, ranked, solve_subproblem
from supervisor.design.structure.evaluate import Controlled, EvaluatedStructure, StructureEvaluator
from supervisor.design.structure.laws import Form
from supervisor.design.structure.periods import History, Periods, make_periods
from supervisor.errors import InputError
from supervisor.executor import ONE_CORE, Executor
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
    """The result of a study. `structures` start with the recommended one, if any is, and go on by objective."""

    bound: float
    structures: list[EvaluatedStructure]
    periods: Periods
    form: Form
    possible: int
    solves: int
    pruned: bool
    covered: bool  # whether laws had to keep the limits between the periods too
    present: EvaluatedStructure | None  # the configured loops, with such laws if the ranked ones fail there

    @property
    def recommended(self) -> EvaluatedStructure | None:
        return next((structure for structure in self.structures if structure.usable), None)

    def controlling(self, names: Iterable[str]) -> EvaluatedStructure | None:
        wanted = set(names)
        return next((structure for structure in self.structures if set(structure.controlled) == wanted), None)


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
        cure = 'list fewer, or use design.search = "prune"' if count <= MOST_STRUCTURES else "list fewer"
        raise InputError(f"design.candidates: these make {count:,} structures, above the limit of {most:,}; {cure}")
    return candidates


def rank(
    evaluator: StructureEvaluator,
    candidates: Sequence[str],
    design: StructureSettings,
    executor: Executor = ONE_CORE,
    advance: Advance = lambda _: None,
    also: Controlled = (),
) -> Ranking:
    """`advance` hears how many more structures are solved or ruled out. `also` is listed even if pruned."""
    size = len(evaluator.scenarios.free)
    possible = solves = comb(len(candidates), size)
    pruned = design.search == "prune" or (design.search == "auto" and possible > LISTED_UP_TO)
    with executor.sharing(partial(solve_subproblem, evaluator)) as parallel_map:
        if pruned:
            search = BranchAndBound(candidates, size, design.keep, parallel_map, advance)
            structures, solves = search.run(evaluator.bound.cost), search.solves
        else:
            structures = list_all(candidates, size, parallel_map, advance)
    wanted = tuple(name for name in candidates if name in also)
    if len(wanted) == size and all(structure.controlled != wanted for structure in structures):
        structures = ranked([*structures, evaluator.evaluate(wanted)], candidates)
    present = next((structure for structure in structures if structure.controlled == wanted), None)
    if present and present.laws and not present.usable and not evaluator.covers:
        present = evaluator.evaluate(wanted, cover=True)
    first = next((structure for structure in structures if structure.usable), None)
    structures.sort(key=lambda structure: structure is not first)
    bound = evaluator.scenarios.objective(evaluator.bound.cost)
    periods, form = evaluator.periods, evaluator.form
    return Ranking(bound, structures, periods, form, possible, solves, pruned, evaluator.covers, present)


def select(
    setup: Setup,
    history: History | None = None,
    executor: Executor = ONE_CORE,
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
    evaluator = StructureEvaluator(model, free, candidates, periods, form, design.ranges, design.cover)
    return rank(evaluator, candidates, design, executor, advance, tuple(settings.setpoints))
