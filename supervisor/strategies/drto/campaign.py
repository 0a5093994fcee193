"""Which campaign is in force, and whether its transition is over. This survives a restart."""

from dataclasses import dataclass, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.events import Event, Note
from supervisor.memory import Slot
from supervisor.model.compiled import Array
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.drto.formulation import Formulation

TARGET_CHANGED = Event("target_changed", "info", ("target",))
TARGET_UNKNOWN = Event("target_unknown", "warning", ("signal", "value"), lasting=True)

REACHED = 0.01  # of its scale: an end value with no spec counts as reached within this
STRAYED = 3.0  # times REACHED, or the spec's half width, starts a new transition; the gap prevents chatter


@dataclass(frozen=True)
class CampaignProgress:
    """Which campaign is running and how far it has got. Journals store these fields, so their names must stay."""

    target: int | None = None
    serial: int = 0  # counts the transitions
    began: float | None = None  # None while no batch is running
    over: bool = False


PROGRESS = Slot("drto.progress", CampaignProgress, lasting=True)


class Campaigns:
    """Follows the campaign's signal, and decides when a transition or a batch begins and ends."""

    def __init__(self, formulation: Formulation) -> None:
        assert formulation.campaign is not None
        self._formulation, self._campaign = formulation, formulation.campaign

    def chosen(self, last: CampaignProgress | None, cycle_input: CycleInput, notes: list[Note]) -> CampaignProgress:
        """The campaign that the signal asks for. A bad reading changes nothing; nor does an unknown grade."""
        campaign, signal = self._campaign, self._campaign.signal
        value = campaign.target if signal is None else cycle_input.measured.get(signal)
        number = int(value) if value is not None and value == int(value) else None
        known = campaign.chosen(number) is not None and (signal is None or number is not None)
        if signal is not None and value is not None and self._formulation.batch:
            if not known or (number == 0 and not campaign.targets):
                return CampaignProgress(None, last.serial if last else 0, over=True)
        elif not known:
            text = f"{signal} has no good reading" if value is None else f"{signal} is {value:g}, which is no target"
            if value is not None:
                notes.append(TARGET_UNKNOWN(text, signal=signal, value=value))
            if last is None or (campaign.chosen(last.target) is None and not (last.over and self._formulation.batch)):
                raise NoResult(text)
            return last
        if last and last.target == number:
            return last
        if number is not None:
            notes.append(TARGET_CHANGED(f"the target is now {number}", target=number))
        return CampaignProgress(number, last.serial + 1 if last else 1, cycle_input.time)

    def advanced(
        self, progress: CampaignProgress, cycle_input: CycleInput, values: Array, ends: float | None
    ) -> CampaignProgress:
        """`progress` after this cycle. `ends` is when the plan in force ends this transition, if there is such a
        plan.
        """
        formulation, time = self._formulation, cycle_input.time
        if formulation.batch:
            if progress.over or progress.began is None:
                return replace(progress, over=True)
            ends = progress.began + formulation.horizon if ends is None else ends
            return replace(progress, over=time >= ends - 1e-6 * formulation.horizon)
        distance = self._distance(progress.target, values)
        if progress.over:
            return (
                CampaignProgress(progress.target, progress.serial + 1)
                if distance is not None and distance > STRAYED
                else progress
            )
        if ends is None or not cycle_input.in_control:
            return replace(progress, over=distance is not None and distance <= 1)
        return replace(progress, over=time >= ends - (formulation.period or 0.0))

    def _distance(self, number: int | None, values: Array) -> float | None:
        """At most 1 if the plant is on the target; None if the target asks for nothing."""
        formulation = self._formulation
        target, index = formulation.target(number), formulation.model.index
        scales = formulation.dynamics.bound_scales
        distances = []
        for name, spec in target.spec.items():
            low, high = spec.ends
            width = (high - low) / 2 if 0 < high - low < np.inf else REACHED * scales[index[name]]
            distances.append(1 + max(values[index[name]] - high, low - values[index[name]]) / width)
        if not distances:
            distances = [
                abs(values[index[n]] - value) / (REACHED * scales[index[n]]) for n, value in target.end.items()
            ]
        return float(max(distances)) if distances else None
