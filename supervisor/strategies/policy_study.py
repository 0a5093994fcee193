"""The schedule of the on-line structure study: the history that it needs, and what comes of it."""

import hashlib
from dataclasses import asdict
from math import isfinite
from typing import Any

import numpy as np

from supervisor.design.structure.laws import Form, Laws
from supervisor.design.structure.online_study import free_inputs, review
from supervisor.design.structure.periods import varying
from supervisor.design.structure.study import holdable
from supervisor.errors import listing
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.settings.setup import Setup
from supervisor.signals.cycle_input import CycleInput, Finished, Request

LAWS_REFRESHED = Event("laws_refreshed", "info", ("laws", "gain", "flexibility", "records"))
LAWS_KEPT = Event("laws_kept", "warning", ("cause",))
STRUCTURE_ADVICE = Event("structure_advice", "info", ("held", "gain", "laws", "pairing", "flexibility"))
KIND = "structure"
MOST_RECORDS = 500


class StudySchedule:
    """`first` are the laws that apply until a study has refreshed them; new ones take their `form`."""

    def __init__(self, setup: Setup, first: Laws, form: Form) -> None:
        self._setup, self._settings, self._first, self._form = setup, setup.settings.policy, first, form
        holdable(setup.model, setup.settings, free_inputs(setup))  # too many are refused now, not in a day
        seen = {*setup.settings.measurements, *setup.settings.estimation.parameters}
        self._recorded = [name for name in varying(setup.model) if name in seen]
        # Laws that were refreshed for another model, other loops or other written laws must not come back.
        grounds = (setup.model_digest, setup.operated.limits, sorted(setup.manipulated), self._settings.laws, form)
        self._grounds = hashlib.sha256(repr(grounds).encode(errors="backslashreplace")).hexdigest()[:16]

    def laws(self, memory: Memory) -> Laws:
        stored = memory.lasting.get("policy.laws", {})
        return Laws.of(self._form.scales, stored["laws"]) if stored.get("grounds") == self._grounds else self._first

    def hear(self, cycle_input: CycleInput, memory: Memory) -> list[Note]:
        """Take over the result of a study, if one has come."""
        done = cycle_input.finished
        if done is None or done.request.kind != KIND or done.request.payload["grounds"] != self._grounds:
            return []
        memory.lasting["policy.studied"] = done.request.payload["time"]
        if done.error is not None:
            return [LAWS_KEPT(f"the structure study failed, so the laws stay: {done.error}", cause=done.error)]
        if done.result["laws"]:
            memory.lasting["policy.laws"] = {"grounds": self._grounds, "laws": done.result["laws"]}
        return [self._refreshed(done), *([self._advice(done.result["better"])] if done.result["better"] else [])]

    def ask(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Request | None:
        """Record the disturbances, and ask for a study if one is due."""
        history = self._record(cycle_input.time, corrected, memory)
        memory.lasting["policy.studied"] = last = min(memory.lasting.get("policy.studied", np.inf), cycle_input.time)
        if cycle_input.busy or cycle_input.time < last + (self._settings.study_every or np.inf):
            return None
        payload = {"grounds": self._grounds, "time": cycle_input.time, "laws": self.laws(memory).listed()}
        return Request(KIND, payload | {"history": history, "known": corrected.known, "backoff": corrected.backoff})

    def work(self, request: Request) -> dict[str, Any]:
        asked = request.payload
        laws = Laws.of(self._form.scales, asked["laws"])
        found = review(self._setup, self._form, laws, asked["history"], asked["known"], asked["backoff"])
        present, better = found.present, found.better
        result: dict[str, Any] = {"laws": None, "cause": present.message, "better": None}
        if present.usable and present.laws and present.flexibility:
            result |= {"laws": present.laws.listed(), "flexibility": present.flexibility.index}
            result["records"] = found.records
            result["gain"] = found.refresh_gain if isfinite(found.refresh_gain) else None
        if better and better.laws and better.flexibility:
            result["better"] = {
                "held": list(better.controlled),
                "gain": found.change_gain if isfinite(found.change_gain) else None,
                "laws": better.laws.listed(),
                "pairing": {name: asdict(pair) for name, pair in better.pairing.items()},
                "flexibility": better.flexibility.index,
            }
        return result

    def _record(self, time: float, corrected: CorrectedModel, memory: Memory) -> dict[str, Any]:
        """At most `MOST_RECORDS` evenly spaced records of the last `history` seconds."""
        kept = memory.lasting.get("policy.history", {})
        times, columns = kept.get("times", np.zeros(0)), kept.get("values", {})
        if set(columns) != set(self._recorded):
            times, columns = np.zeros(0), {name: np.zeros(0) for name in self._recorded}
        if not len(times) or not 0 <= time - times[-1] < self._settings.history / MOST_RECORDS:
            recent = np.flatnonzero((times > time - self._settings.history) & (times < time))[1 - MOST_RECORDS :]
            columns = {
                name: np.append(values[recent], corrected.known.get(name, np.nan)) for name, values in columns.items()
            }
            memory.lasting["policy.history"] = {"times": np.append(times[recent], time), "values": columns}
        return dict(columns)

    def _refreshed(self, done: Finished) -> Note:
        result = done.result
        if not result["laws"]:
            return LAWS_KEPT(
                f"the study gave no usable laws, so the present ones stay: {result['cause']}", cause=result["cause"]
            )
        words = "; ".join(Laws.of(self._form.scales, result["laws"]).in_words())
        fields = {key: result[key] for key in ("laws", "gain", "flexibility", "records")}
        return LAWS_REFRESHED(f"the laws are now {words}", **fields)

    def _advice(self, better: dict[str, Any]) -> Note:
        if better["gain"] is None:
            worth = f"keep every limit, which holding {listing(self._setup.manipulated)} cannot"
        else:
            worth = f"gain {better['gain']:.4g} {self._setup.model.objective_unit}".rstrip()
        return STRUCTURE_ADVICE(
            f"holding {listing(better['held'])} instead would {worth}; nothing changes unless you change the loops",
            **better,
        )
