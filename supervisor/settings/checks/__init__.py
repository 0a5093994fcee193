"""The rules that span tables, or that need the model. Each yields messages that begin with the full key."""

from collections.abc import Iterator

from supervisor.model.compiled import CompiledModel
from supervisor.settings.checks.backoff import backoff_problems
from supervisor.settings.checks.design import design_problems
from supervisor.settings.checks.emulator import emulator_problems
from supervisor.settings.checks.estimation import estimation_problems
from supervisor.settings.checks.forecasts import forecast_problems
from supervisor.settings.checks.strategies import drto_problems, policy_problems
from supervisor.settings.checks.tags import replay_problems, tag_problems
from supervisor.settings.root import Settings

CHECKS = (
    tag_problems, estimation_problems, backoff_problems, drto_problems, policy_problems, design_problems,
    forecast_problems, replay_problems, emulator_problems,
)  # fmt: skip


def all_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    """`model` is as its file builds it, without the values and limits of `[plant]`."""
    yield from settings.plant.mismatches(model)
    for check in CHECKS:
        yield from check(model, settings)
