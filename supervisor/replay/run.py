"""Drive the cycle with recorded readings, and with set-points that follow the advice where none were recorded."""

from collections.abc import Callable
from dataclasses import replace

from supervisor.cycle.state import Decision, Scan, State
from supervisor.cycle.statistics import MOST_CYCLES
from supervisor.cycle.step import Cycle
from supervisor.cycle.virtual import VirtualWorker
from supervisor.errors import InputError, NoResult
from supervisor.forecasts.feed import ForecastFeed
from supervisor.historian.export import Export
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.replay.feed import Feed
from supervisor.replay.result import ReplayResult
from supervisor.replay.tags import fitted
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.checks import Reading
from supervisor.strategies.advisor import Advisor
from supervisor.text import listing

GAP = "the file has a gap (see replay.max_gap)"
DATED = 6.3e8  # seconds since 1970: a file whose times are less counts them from a start of its own


def replay(setup: Setup, export: Export, watch: Callable[[Decision], None] | None = None) -> ReplayResult:
    """`watch` is called after each cycle. A decision's time is in seconds from the first sample."""
    feed = Feed(setup, export)
    if feed.exceeds(MOST_CYCLES):
        raise InputError(
            f"the file covers more than the limit of {MOST_CYCLES:,} cycles of {setup.period:g} s; "
            "export a shorter time, or lengthen supervisor.period"
        )
    shed_after, setup = setup.settings.supervisor.shed_after, fitted(setup, export)
    advisor, cycle = Advisor(setup), Cycle(setup, handshake=False)
    worker, state = VirtualWorker(advisor, setup.settings.emulator.solve_delay), State()
    start = _start(advisor.plant, export)
    result = ReplayResult(advisor.plant, start, shed_after)
    followed = _as_tags(setup, start)
    forecasts = ForecastFeed(setup, export.zone, rehearsal=export.first < DATED).checked()
    for time, seconds, readings in feed:
        scan = (
            Scan(fault=GAP) if readings is None else forecasts.added_to(Scan(readings | followed), export.first + time)
        )
        state, decision = worker.step(cycle, state, scan, time)
        state = cycle.sent(state, decision, {tag_key("setpoint", write.name): "Good" for write in decision.writes})
        moves = _advice(decision)
        followed |= _as_tags(setup, {name: value for name, value in moves.items() if name in start})
        result.count(replace(decision, cause="gap") if readings is None else decision, moves, seconds)
        if watch:
            watch(decision)
    return result.close()


def _start(plant: OperatedPlant, export: Export) -> dict[str, float]:
    """The set-points that the file lacks, at the model's optimum."""
    channels = (column.channel for column in export.recorded.values())
    recorded = {channel.label.removesuffix(".setpoint") for channel in channels if channel.role == "setpoint"}
    absent = [plant.model.variables[name] for name in plant.setup.manipulated if name not in recorded]
    if absent and not plant.optimum.solved:
        raise NoResult(
            f"the file lacks the set-points {listing(variable.name for variable in absent)}, and the model has "
            f"no optimum to start them at: {plant.optimum.message}"
        )
    values = plant.model.named(plant.optimum.values) if absent else {}
    return {variable.name: min(max(values[variable.name], variable.min), variable.max) for variable in absent}


def _advice(decision: Decision) -> dict[str, float]:
    """The moves that passed the guard."""
    if decision.mode == "advising" and decision.proposal and not decision.cause:
        return decision.proposal.moves
    return {write.name: write.value for write in decision.writes}


def _as_tags(setup: Setup, values: dict[str, float]) -> dict[str, Reading]:
    rules = setup.settings.setpoints
    return {tag_key("setpoint", name): Reading(rules[name].to_raw(value), age=0.0) for name, value in values.items()}
