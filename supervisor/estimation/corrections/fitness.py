"""What has been corrected by how much, and whether the model is still fit for its job.

It is unfit while a correction is at its bound, or while a sensor's innovations stay several times as large as the
filter expects. The corrections then hide a fault in the model which someone should mend.
"""

from dataclasses import dataclass

import numpy as np

from supervisor.estimation.corrected_model import Correction
from supervisor.estimation.corrections.priors import BOUND, Unknown
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.ekf.filter import Update
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array

MODEL_UNFIT = Event("model_unfit", "warning", ("name", "cause"), lasting=True)
MEMORY_CYCLES = 30
CUT_OFF = 4.0  # standard deviations, so that one upset does not count for long
FAILING = 2.5  # the root mean square of the normalised innovations, which is 1 for a fit model
NOTABLE = 0.05  # priors: a smaller correction is not shown
MOST_SHOWN = 12
WORDS = {
    "parameter": "the parameter {subject}",
    "disturbance": "the unmeasured {subject}",
    "offset": "the equation of {subject}",
    "gain": "the effect of {cause} on {subject}",
    "time": "the speed of {subject}",
    "loop": "the {cause} action of the loop on {subject}",
    "lag": "the lag of {subject}",
}


@dataclass(frozen=True)
class Innovations:
    """The recent mean square of each response's normalised innovations."""

    mean_square: Array


INNOVATIONS = Slot("fitness.innovations", Innovations)


def assess(augmented: AugmentedModel, update: Update, memory: Memory) -> tuple[list[Correction], list[Note]]:
    """(the largest corrections, a note for each variable that the model is unfit for)."""
    errors, values = augmented.errors, update.state.belief.mean[augmented.unknowns]
    recent = (INNOVATIONS.read(memory) or Innovations(np.zeros(len(update.scores)))).mean_square
    recent = recent + np.nan_to_num(np.minimum(update.scores**2, CUT_OFF**2) - recent) / MEMORY_CYCLES
    INNOVATIONS.write(memory, Innovations(recent))
    notes = {}
    for at in np.flatnonzero(recent > FAILING**2):
        name = errors.responses[at]
        message = f"the predictions of {name} keep failing; check the model, and the sensor's sigma and delay"
        notes[name] = MODEL_UNFIT(message, name=name, cause="predictions")
    sizes = np.abs(values - augmented.nominal) / (augmented.prior + np.finfo(float).tiny)
    sizes[augmented.drivers] = 0.0
    corrections = []
    for at in np.argsort(-sizes)[: min(MOST_SHOWN, int((sizes > NOTABLE).sum()))]:
        unknown, value = errors.unknowns[at], float(values[at])
        what = WORDS[unknown.kind].format(subject=unknown.subject, cause=unknown.cause)
        corrections.append(Correction(unknown.subject, what, _amount(unknown, value, augmented), float(sizes[at])))
        listed = unknown.name in augmented.plant.setup.settings.estimation.parameters
        if (sizes[at] > 0.99 * BOUND and not listed) or not unknown.low < value < unknown.high:
            remedy = f"check setpoints.{unknown.subject}.lag" if unknown.kind == "loop" else "the model needs mending"
            message = f"the correction to {what} is at its bound ({corrections[-1].amount}); {remedy}"
            notes[unknown.subject] = MODEL_UNFIT(message, name=unknown.subject, cause="bound")
    return corrections, list(notes.values())


def _amount(unknown: Unknown, value: float, augmented: AugmentedModel) -> str:
    """A correction's size, in the terms that an engineer would use for its kind."""
    if unknown.kind in ("time", "loop"):
        return f"times {np.exp(value):.3g}"
    if unknown.kind == "lag":
        return f"{-augmented.plant.setup.period / np.log(value):.3g} s"
    if unknown.kind == "gain":
        return f"{100 * value / unknown.slope:+.3g} %"
    if unknown.kind == "offset":
        return f"{value:+.3g}{' a second' if augmented.model.variables[unknown.subject].kind == 'state' else ''}"
    return f"{value:.4g}, from {unknown.nominal:.4g}"
