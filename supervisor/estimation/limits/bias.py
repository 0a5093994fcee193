"""The bias of each measured limit: the corrected model's steady state less the plain model's, at these set-points.

A strategy that works on the corrected model does not need it, so it is then only logged. Modifier adaptation works on
the plain model, and takes it as its zeroth-order modifier.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.corrections.error_model import ErrorModel
from supervisor.events import Event
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput
from supervisor.text import quantity

BIAS_UPDATED = Event("bias_updated", "info", ("name", "bias", "previous", "against"))
NEWS = 0.1  # of the variable's unit: a smaller change in its bias is not logged


@dataclass(frozen=True)
class BiasState:
    """When the biases were last logged and as what, and the two steady states, from which the next are solved."""

    time: float = -np.inf
    logged: dict[str, float] = field(default_factory=dict)
    plain: Array | None = None
    corrected: Array | None = None


STATE = Slot("bias.state", BiasState)


class Biases:
    """Of those of the `limited` variables that are measured."""

    def __init__(self, plain: OperatedPlant, errors: ErrorModel, limited: list[str], window: float) -> None:
        self._plain, self._errors, self._window, settings = plain, errors, window, plain.setup.settings
        self._names = [name for name in dict.fromkeys(limited) if name in errors.responses]
        self._off = settings.estimation.modifiers == "none"
        if self._off:  # only an adapted margin, which allows for a lasting error, still needs them
            self._names = [name for name in self._names if any(key[:-4] == name for key in settings.backoff.adapted)]
        if settings.drto.terminal == "free":
            self._names = []

    def update(
        self,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        corrections: Mapping[str, float],
        logged_only: bool,
        memory: Memory,
    ) -> None:
        state, time = STATE.read(memory) or BiasState(), cycle_input.time
        due = time - state.time >= self._window
        if not self._names or (logged_only and not due):
            return
        setpoints, manual, plant = cycle_input.setpoints, cycle_input.manual, self._errors.plant
        plain = self._plain.steady_state(setpoints, corrected.known, manual, state.plain)
        steady = plain and plant.steady_state(setpoints, {**corrected.known, **corrections}, manual, state.corrected)
        bias, logged = {}, dict(state.logged)
        if plain and steady:
            bias = {
                n: float(steady.values[plant.model.index[n]] - plain.values[self._plain.model.index[n]])
                for n in self._names
            }
        for name, value in bias.items():
            previous = logged.get(name, 0.0)
            if due and not self._off and abs(value - previous) > NEWS * self._errors.units.of(name):
                size, side = quantity(abs(value), plant.model.variables[name].unit), "higher" if value > 0 else "lower"
                message = f"{name} is taken to be {size} {side} than the model says"
                corrected.notes.append(
                    BIAS_UPDATED(message, name=name, bias=value, previous=previous, against="dynamic")
                )
                logged[name] = value
        STATE.write(
            memory,
            BiasState(time if due else state.time, logged, *(own.values if own else None for own in (plain, steady))),
        )
        if not logged_only:
            corrected.bias = bias
