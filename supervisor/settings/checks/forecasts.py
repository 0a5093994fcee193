"""Checks of `[forecasts]` against the model and the estimator."""

from collections.abc import Iterator

from supervisor.model.compiled import CompiledModel
from supervisor.settings.root import Settings
from supervisor.settings.tables.base import misnamed


def forecast_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    yield from misnamed(model, "forecasts", settings.forecasts, "disturbance", "parameter")
    for name in settings.forecasts:
        if name in settings.estimation.parameters:
            yield f"forecasts.{name}: its value comes from the forecast, so take it out of estimation.parameters"
