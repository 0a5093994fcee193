"""A step test in, a matrix of transfer functions out, each with a verdict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from supervisor.fitting.identification.excitation import input_faults
from supervisor.fitting.identification.regression import RESOLUTION, Regression
from supervisor.fitting.identification.responses import HeldInput, Transfer
from supervisor.fitting.identification.step_test import StepTest
from supervisor.fitting.identification.structure import START, Selection, select
from supervisor.fitting.identification.validation import Validation
from supervisor.fitting.series import Series, spread, white_noise
from supervisor.model.compiled import Array

NO_RESPONSE = "no response stands out from the noise"


@dataclass(frozen=True)
class Knowledge:
    """What the user knows of a channel."""

    sign: float = 0.0
    gain: float | None = None  # 0 for no response
    keep: bool = False  # in the model, even if it is not trusted


@dataclass(frozen=True)
class Channel:
    """The effect of one input on one output. There is no `transfer` if no response was found."""

    input: str
    output: str
    transfer: Transfer | None = None
    gain_error: float = np.nan
    doubts: tuple[str, ...] = ()
    half_gains: list[float] = field(default_factory=list)
    keep: bool = False

    @property
    def trusted(self) -> bool:
        return not self.doubts

    @property
    def in_model(self) -> bool:
        return self.transfer is not None and (self.trusted or self.keep)


@dataclass(frozen=True)
class OutputFit:
    """How one output is explained. Arrays have an entry for each of its samples that is no outlier."""

    measured: Series
    fitted: Array  # by all its channels
    modelled: Array  # by those in the model
    level: float  # with every input at rest
    ramp: float  # per second, of an integrating output with every input at rest
    outliers: int
    held_out_rms: float

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean((self.measured.values - self.fitted) ** 2)))

    @property
    def model_rms(self) -> float:
        return float(np.sqrt(np.mean((self.measured.values - self.modelled) ** 2)))

    @property
    def noise(self) -> float:
        return white_noise(self.measured.values - self.fitted)


@dataclass(frozen=True)
class Identification:
    test: StepTest
    channels: list[Channel]
    outputs: dict[str, OutputFit]
    input_faults: dict[str, str]


def identify(
    test: StepTest,
    knowledge: Mapping[tuple[str, str], Knowledge] | None = None,
    progress: Callable[[str, float], None] = lambda *_: None,
) -> Identification:
    """`knowledge` is by (output, input). `progress` is given the stage, and the share of the work that is done."""
    known = {
        output: {name: (knowledge or {}).get((output, name), Knowledge()) for name in test.inputs}
        for output in test.outputs
    }
    selections = {}
    for done, output in enumerate(test.outputs):

        def report(share: float, output: str = output, done: int = done) -> None:
            progress(f"Fitting {output}", (done + share) / len(test.outputs))

        signs = {name: channel.sign for name, channel in known[output].items()}
        selections[output] = select(_regression(test, output, known[output]), signs, report)
    innovations = {
        output: Series(selection.regression.output.times, selection.solution.innovations)
        for output, selection in selections.items()
    }
    faults, channels, outputs = input_faults(test, innovations), [], {}
    for output, selection in selections.items():
        validation = Validation(selection)
        row = [
            _channel(name, output, selection, validation, known[output][name], faults.get(name)) for name in test.inputs
        ]
        channels += row
        outputs[output] = _output_fit(test.outputs[output], selection, row, validation.held_out_rms)
    return Identification(test, channels, outputs, faults)


def _regression(test: StepTest, output: str, known: Mapping[str, Knowledge]) -> Regression:
    samples = test.outputs[output]
    inputs = {name: test.inputs[name] for name in test.moved if known[name].gain != 0}
    gains = {name: gain for name in inputs if (gain := known[name].gain)}
    if not test.at_rest:
        inputs[START] = HeldInput(test.step, np.ones(1))
    return Regression(inputs, samples, test.step, test.span, RESOLUTION * spread(samples.values), gains)


def _channel(
    name: str, output: str, selection: Selection, validation: Validation, known: Knowledge, fault: str | None
) -> Channel:
    transfer = selection.solution.transfers.get(name)
    if known.gain == 0:
        return Channel(name, output, gain_error=0.0)
    if transfer is None:
        return Channel(name, output, doubts=(fault or NO_RESPONSE,))
    doubts = [] if known.gain else [fault] if fault else list(validation.doubts(name))
    if transfer.gain * known.sign < 0:
        return Channel(name, output, doubts=("no response of the given sign was found",))
    if (transfer.shape.delay or 0.0) < 0:  # it only seemed early, since the step was logged late
        transfer = replace(transfer, shape=replace(transfer.shape, delay=None))
    error = validation.gain_error(name)
    return Channel(name, output, transfer, error, tuple(doubts), validation.half_gains(name), known.keep)


def _output_fit(samples: Series, selection: Selection, channels: list[Channel], held_out_rms: float) -> OutputFit:
    regression, solution = selection.regression, selection.solution
    measured = regression.output
    kept = {START, *(channel.input for channel in channels if channel.in_model)}
    model = replace(solution, transfers={name: one for name, one in solution.transfers.items() if name in kept})
    if not any(shape.integrating for shape in model.shapes.values()):
        model = replace(model, ramp=0.0)
    fitted, modelled = (regression.explained(which, measured.times) for which in (solution, model))
    offset = float(np.mean(measured.values - modelled))
    settled = model.transfers[START].gain if START in model.transfers else 0.0
    fitted += np.mean(measured.values - fitted)
    outliers = len(samples) - len(measured)
    return OutputFit(measured, fitted, modelled + offset, offset + settled, model.ramp, outliers, held_out_rms)
