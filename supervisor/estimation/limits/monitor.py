"""From the estimate to the limits: their prediction, their margins, and the readings that it does not follow."""

from dataclasses import replace

import numpy as np

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.ekf.filter import Update
from supervisor.estimation.ekf.tracker import Estimate
from supervisor.estimation.limits.margins import Evidence, Margins
from supervisor.estimation.limits.prediction import LimitPredictor
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Limit
from supervisor.numerics.dynamic.leads import Leads
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput

NOISE = 3.0  # standard deviations of a reading's noise, within which it agrees with the estimate
RESIDUALS = Slot("limits.residuals", dict[str, float])


def predicted_limits(plant: OperatedPlant) -> list[Limit]:
    """Those that a transient can break. A set-point's own range bounds only the set-point, not its variable."""
    setup = plant.setup
    direct = {*setup.fixed_inputs, *(name for name, valve in setup.manipulated.items() if name == valve)}
    adapted, own = setup.settings.backoff.adapted, set(setup.model.limits)
    return [
        limit
        for limit in plant.model.limits
        if (limit in own or limit.name in adapted) and limit.variable not in direct
    ]


class LimitMonitor:
    """Unless `binding`, the settings keep the corrections from steering the plant, and there are no default margins."""

    def __init__(self, augmented: AugmentedModel, limits: list[Limit], leads: Leads, binding: bool) -> None:
        self._limits, self._binding, self._responses = limits, binding, augmented.errors.responses
        # An adapted margin allows for a lasting error too, so its limit is always corrected.
        self._steering = np.array(
            [binding or limit.name in augmented.plant.setup.settings.backoff.adapted for limit in limits]
        )
        self._predictor = LimitPredictor(augmented, limits, leads)
        units = np.array([augmented.errors.units.of(limit.variable) for limit in limits])
        self._margins = Margins(augmented.plant.setup, limits, leads, units, binding)
        # Each limit's own sensor, or else the entry after the last.
        self._sensors = [[*self._responses, limit.variable].index(limit.variable) for limit in limits]

    def update(
        self,
        estimate: Estimate,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        memory: Memory,
    ) -> None:
        """Give `corrected` its prediction, margins and unexplained excesses."""
        update = estimate.update
        corrected.prediction = replace(self._predictor(estimate), binding=self._steering)
        # An unmeasured variable is predicted about as well as the measured ones.
        news = update.scores[np.isfinite(update.scores)]
        scores = np.append(update.scores, np.sqrt(np.mean(news**2)) if len(news) else np.nan)
        sigmas, residuals = np.append(update.sigma, 0.0), np.append(update.residuals, 0.0)
        evidence = Evidence(scores[self._sensors], sigmas[self._sensors], residuals[self._sensors])
        self._margins.update(cycle_input, corrected, evidence, memory)
        if self._binding:
            # A reading that the estimate does not follow may be a faulty sensor or a wrong model: the safer one counts.
            unfollowed = self._residuals(update, memory)
            corrected.unexplained = {
                limit.name: excess
                for limit in self._limits
                if limit.variable in cycle_input.measured and limit.variable not in corrected.disregarded
                if (excess := limit.sign * unfollowed.get(limit.variable, 0.0)) > 0
            }

    def _residuals(self, update: Update, memory: Memory) -> dict[str, float]:
        """By how much more than its noise each sensor's last new reading was above its estimate."""
        sizes = np.copysign(np.maximum(np.abs(update.residuals) - NOISE * update.noise, 0.0), update.residuals)
        news = {name: size for name, size in zip(self._responses, sizes.tolist(), strict=True) if not np.isnan(size)}
        residuals = (RESIDUALS.read(memory) or {}) | news
        RESIDUALS.write(memory, residuals)
        return residuals
