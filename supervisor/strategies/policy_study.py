"""The schedule of the on-line structure study: the history that it needs, and what comes of it."""

import hashlib
from dataclasses import asdict, dataclass
from math import inf, isfinite
from typing import Any

import numpy as np

from supervisor.design.structure.laws import Form, Laws
from supervisor.design.structure.online_study import free_inputs, review
from supervisor.design.structure.periods import varying
from supervisor.design.structure.study import holdable
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot, restored, stored
from supervisor.model.compiled import Array
from supervisor.settings.setup import Setup
from supervisor.signals.cycle_input import CycleInput, Request
from supervisor.text import listing, quantity

LAWS_REFRESHED = Event("laws_refreshed", "info", ("laws", "gain", "flexibility", "records"))
LAWS_KEPT = Event("laws_kept", "warning", ("cause",))
STRUCTURE_ADVICE = Event("structure_advice", "info", ("held", "gain", "laws", "pairing", "flexibility"))
KIND = "structure"
MOST_RECORDS = 500  # enough for a histogram of each disturbance, and small enough to store in every cycle
Coefficients = dict[str, list[float]]  # of each set-point's law


@dataclass(frozen=True)
class RefreshedLaws:
    """The laws of the last study. `grounds` is a digest of the model, loops and written laws that it was for."""

    grounds: str
    laws: Coefficients


@dataclass(frozen=True)
class History:
    """Evenly spaced records of the disturbances."""

    times: Array
    values: dict[str, Array]


@dataclass(frozen=True)
class StudyRequest:
    """What the second worker needs for one study."""

    grounds: str
    time: float
    laws: Coefficients
    history: dict[str, Array]
    known: dict[str, float]
    backoff: dict[str, float]


LAWS = Slot("policy.laws", RefreshedLaws, lasting=True)
HISTORY = Slot("policy.history", History, lasting=True)
LAST_STUDY = Slot("policy.studied", float, lasting=True)  # its time, or that of the first cycle


class StudySchedule:
    """Asks for a study every `policy.study_every` seconds, and takes its laws over.

    `first` are the laws that apply until a study has refreshed them; new ones take their `form`.
    """

    def __init__(self, setup: Setup, first: Laws, form: Form) -> None:
        self._setup, self._settings, self._first, self._form = setup, setup.settings.policy, first, form
        holdable(setup.model, setup.settings, free_inputs(setup))  # too many are refused now, not in a day
        seen = {*setup.settings.measurements, *setup.settings.estimation.parameters}
        self._recorded = [name for name in varying(setup.model) if name in seen]
        # Laws that were refreshed for another model, other loops or other written laws must not come back.
        grounds = (setup.model_digest, setup.operated.limits, sorted(setup.manipulated), self._settings.laws, form)
        self._grounds = hashlib.sha256(repr(grounds).encode(errors="backslashreplace")).hexdigest()[:16]

    def laws(self, memory: Memory) -> Laws:
        refreshed = LAWS.read(memory)
        return (
            Laws.of(self._form.scales, refreshed.laws)
            if refreshed and refreshed.grounds == self._grounds
            else self._first
        )

    def receive(self, cycle_input: CycleInput, memory: Memory) -> list[Note]:
        """Take over the result of a study, if one has come."""
        finished = cycle_input.finished
        if finished is None or finished.request.kind != KIND:
            return []
        asked, result, error = restored(StudyRequest, finished.request.payload), finished.result, finished.error
        if asked.grounds != self._grounds:
            return []
        LAST_STUDY.write(memory, asked.time)
        if error is not None:
            return [LAWS_KEPT(f"the structure study failed, so the laws stay: {error}", cause=error)]
        if result["laws"]:
            LAWS.write(memory, RefreshedLaws(self._grounds, result["laws"]))
        return [self._refreshed(result), *([self._advice(result["better"])] if result["better"] else [])]

    def request(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Request | None:
        """Record the disturbances, and ask for a study if one is due."""
        time, last = cycle_input.time, LAST_STUDY.read(memory)
        history = self._record(time, corrected, memory)
        last = time if last is None else min(last, time)
        LAST_STUDY.write(memory, last)
        if cycle_input.busy or time < last + (self._settings.study_every or inf):
            return None
        laws = self.laws(memory).listed()
        return Request(
            KIND, stored(StudyRequest(self._grounds, time, laws, history, corrected.known, corrected.backoff))
        )

    def work(self, request: Request) -> dict[str, Any]:
        """The fields of the events `laws_refreshed` and, under "better", `structure_advice`."""
        asked = restored(StudyRequest, request.payload)
        laws = Laws.of(self._form.scales, asked.laws)
        study = review(self._setup, self._form, laws, asked.history, asked.known, asked.backoff)
        present, better = study.present, study.better
        result: dict[str, Any] = {"laws": None, "cause": present.message, "better": None}
        if present.usable and present.laws and present.flexibility:
            result |= {"laws": present.laws.listed(), "flexibility": present.flexibility.index}
            result["records"] = study.records
            result["gain"] = study.refresh_gain if isfinite(study.refresh_gain) else None
        if better and better.laws and better.flexibility:
            result["better"] = {
                "held": list(better.controlled),
                "gain": study.change_gain if isfinite(study.change_gain) else None,
                "laws": better.laws.listed(),
                "pairing": {name: asdict(pair) for name, pair in better.pairing.items()},
                "flexibility": better.flexibility.index,
            }
        return result

    def _record(self, time: float, corrected: CorrectedModel, memory: Memory) -> dict[str, Array]:
        """At most `MOST_RECORDS` evenly spaced records of the last `policy.history` seconds."""
        history = HISTORY.read(memory)
        if history is None or set(history.values) != set(self._recorded):
            history = History(np.zeros(0), {name: np.zeros(0) for name in self._recorded})
        times, span = history.times, self._settings.history
        if not len(times) or not 0 <= time - times[-1] < span / MOST_RECORDS:
            recent = np.flatnonzero((times > time - span) & (times < time))[1 - MOST_RECORDS :]
            values = {
                name: np.append(column[recent], corrected.known.get(name, np.nan))
                for name, column in history.values.items()
            }
            history = History(np.append(times[recent], time), values)
            HISTORY.write(memory, history)
        return history.values

    def _refreshed(self, result: dict[str, Any]) -> Note:
        if not result["laws"]:
            cause = result["cause"]
            return LAWS_KEPT(f"the study gave no usable laws, so the present ones stay: {cause}", cause=cause)
        words = "; ".join(Laws.of(self._form.scales, result["laws"]).in_words())
        return LAWS_REFRESHED(f"the laws are now {words}", **{key: result[key] for key in LAWS_REFRESHED.fields})

    def _advice(self, better: dict[str, Any]) -> Note:
        if better["gain"] is None:
            benefit = f"keep every limit, which holding {listing(self._setup.manipulated)} cannot"
        else:
            benefit = f"gain {quantity(better['gain'], self._setup.model.objective_unit)}"
        return STRUCTURE_ADVICE(
            f"holding {listing(better['held'])} instead would {benefit}; nothing changes unless you change the loops",
            **better,
        )
