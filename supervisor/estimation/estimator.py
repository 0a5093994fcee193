"""The estimator that every strategy uses: one Kalman filter, run in every cycle, and the users of its estimate.

    readings -> filter -> corrected model -> prediction of the limits -> margins
                   \\-> at each steady state: gross-error detection, and any probing

With nothing measured that the model predicts, there is nothing to learn, and the readings are only passed on.
"""

from math import inf

from supervisor.errors import NoResult
from supervisor.estimation.adaptation.gradient_modifiers import ModifierAdaptation
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.corrections.error_model import ErrorModel
from supervisor.estimation.corrections.fitness import assess
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.ekf.tracker import Estimate, Tracker
from supervisor.estimation.interface import Estimator, Needs
from supervisor.estimation.limits.bias import Biases
from supervisor.estimation.limits.monitor import LimitMonitor, predicted_limits
from supervisor.estimation.parameters import Parameters
from supervisor.estimation.released import carry_over
from supervisor.estimation.roles import Roles
from supervisor.estimation.steady.gross_errors import GrossErrorDetection
from supervisor.estimation.steady.validation import ESTIMATION_FAILED, SteadyStateValidator
from supervisor.estimation.steady.window import SteadyStateDetector
from supervisor.events import Event
from supervisor.memory import Memory, Slot
from supervisor.numerics.dynamic.leads import Leads
from supervisor.numerics.linear.stability import growth, time_constant
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.tables.estimation import LEAST_CYCLES
from supervisor.signals.cycle_input import CycleInput
from supervisor.text import listing

SETTING_UNUSED = Event("setting_unused", "warning", ("setting",), lasting=True)
HORIZON, SHORTEST_HORIZON = 3, 30  # of the prediction: in time constants, and at least in cycles
GROWTH_TIMES = 2  # an unstable plant is predicted for only so many e-folding times
PATIENCE = 10  # windows for which a reading that the model cannot explain is doubted

LAST_GOOD = Slot("estimator.last_good", dict[str, float], lasting=True)
BATCH = Slot("estimator.batch", float, lasting=True)


class OffsetFreeEstimator(Estimator):
    """`plant` becomes the plant with the corrected model, unless the settings keep that from the strategy."""

    def __init__(self, plant: OperatedPlant, needs: Needs) -> None:
        super().__init__(plant, needs)
        self._plain, self._setup, self._roles = plant, plant.setup, Roles.of(plant)
        estimation, shortest = plant.setup.settings.estimation, LEAST_CYCLES * plant.setup.period
        self._batch = needs.dynamics and plant.setup.settings.drto.terminal == "free"
        self._probes = estimation.modifiers == "gradient" and needs.probing
        # A controlled variable settles at its set-point whatever the model, so it shows no error in a steady state.
        observable = needs.dynamics or bool(set(self._roles.responses) - set(plant.setup.settings.setpoints))
        adapts = estimation.modifiers != "none" and observable
        # Modifier adaptation corrects the plain model in its own way, and takes only the biases from the filter.
        self._corrects = adapts and not self._probes
        self._binding = adapts and bool(self._roles.responses)
        filters = bool(self._roles.responses) or needs.dynamics
        detects = needs.steady_state or self._probes or estimation.method == "steady"
        slowest = time_constant(plant) if (filters or detects) and not self._batch else 0.0
        delays = [2 * delay for delay in estimation.filter.delay.values()]
        self._window = estimation.steady.window or max(slowest, shortest, *delays)
        # A plan needs its parameters now, so they are not paced by the plant's slowest mode.
        self._parameters = Parameters(plant.setup, self._window, shortest if needs.dynamics else self._window)
        self._tracker: Tracker | None = None
        self._limits: LimitMonitor | None = None
        self._gross_errors: GrossErrorDetection | None = None
        self._validator: SteadyStateValidator | None = None
        if filters:
            self._build_filter(max(slowest, estimation.steady.window or 0.0))
        if detects or self._gross_errors:
            detector = SteadyStateDetector(plant, self._roles.watched, self._window, slowest)
            self._validator = SteadyStateValidator(plant, self._roles, detector, self._gross_errors, self._probes)

    def _build_filter(self, slowest: float) -> None:
        plain, roles, period, limits = self._plain, self._roles, self._setup.period, predicted_limits(self._plain)
        campaign = self._batch or (self.needs.dynamics and self._setup.settings.drto.campaign is not None)
        errors = ErrorModel(plain, roles.responses, roles.drivers, slowest, campaign)
        limited = [limit.variable for limit in limits]
        augmented = AugmentedModel(errors, limited, self.needs.dynamics)
        self._tracker = Tracker(augmented, PATIENCE * self._window, self._batch)
        self._biases = Biases(plain, errors, limited, self._window)
        if limits:
            seconds = max(HORIZON * slowest, SHORTEST_HORIZON * period)
            if not self._batch and (rate := growth(plain, plain.reference)):
                seconds = min(seconds, max(GROWTH_TIMES / rate, 2 * period))
            self._limits = LimitMonitor(augmented, limits, Leads(seconds / period), self._binding)
        # Without a sigma or a listed parameter nobody has said how well the model should fit, so no sensor is blamed.
        sigmas = any(measurement.sigma for measurement in self._setup.settings.measurements.values())
        if (sigmas or self._parameters.ranges) and roles.responses and not self._batch:
            self._gross_errors = GrossErrorDetection(errors, roles.watched, list(self._parameters.ranges))
        if self._corrects:
            self.plant = errors.plant

    def update(self, cycle_input: CycleInput, memory: Memory) -> CorrectedModel:
        sensor_errors = self._gross_errors.verdict(memory).errors if self._gross_errors else {}
        readings = dict(cycle_input.measured)
        readings |= {
            name: readings[name] - sensor_errors[name]
            for name in sensor_errors.keys() & readings.keys()
            if name in self._roles.given
        }
        corrected = self._uncorrected(readings, memory)
        window, due = self._validator.detect(cycle_input, corrected, memory) if self._validator else (None, False)
        estimate = None
        if self._tracker and (batch := self._batch_number(cycle_input, memory)) != 0:
            carry_over(self._plain, self._tracker.augmented, cycle_input, corrected.known, memory)
            try:
                estimate = self._tracker.update(
                    cycle_input,
                    corrected.known,
                    readings,
                    memory,
                    suspects=frozenset(sensor_errors),
                    validated_at=SteadyStateValidator.last(memory).time,
                    batch=batch,
                )
            except NoResult as error:
                corrected.hold = str(error)
                corrected.notes.append(ESTIMATION_FAILED(corrected.hold, stage="filter"))
                return corrected
            self._correct(estimate, cycle_input, corrected, due, memory)
            if self._limits:
                corrected.disregarded = list(sensor_errors) if self._setup.settings.estimation.trust_model else []
                self._limits.update(estimate, cycle_input, corrected, memory)
        if self._validator:
            self._validator.update(window, due, estimate, cycle_input, corrected, memory)
        return corrected

    def _uncorrected(self, readings: dict[str, float], memory: Memory) -> CorrectedModel:
        """The model with what is read. A measurement that is not critical, and has gone bad, keeps its last value."""
        settings, roles, last_good = self._setup.settings, self._roles, (LAST_GOOD.read(memory) or {}) | readings
        known = {name: last_good[name] for name in roles.given if name in last_good}
        LAST_GOOD.write(memory, known)
        margins = settings.backoff.fixed | {name: own.least for name, own in settings.backoff.adapted.items()}
        corrected = CorrectedModel(known | self._parameters.values(memory), backoff=margins)
        if not roles.responses and (unread := [name for name in roles.drivers if name not in known]):
            corrected.hold = f"{listing(unread)} has had no good reading, and nothing is measured to estimate it from"
        if settings.estimation.modifiers == "gradient" and not self._probes:
            message = 'estimation.modifiers = "gradient" acts as "bias": this strategy makes no probing moves'
            corrected.notes.append(SETTING_UNUSED(message, setting="estimation.modifiers"))
        return corrected

    def _batch_number(self, cycle_input: CycleInput, memory: Memory) -> float | None:
        """0 between batches, when the vessel does what the model does not describe. None if they are not numbered."""
        campaign = self._setup.settings.drto.campaign
        if not self._batch or campaign is None or campaign.signal is None:
            return None
        number = cycle_input.measured.get(campaign.signal, BATCH.read(memory))
        BATCH.write(memory, number)
        if number is None or number != int(number) or campaign.chosen(int(number)) is None:
            return 0
        return number or (-inf if campaign.targets else 0)  # a target may have the number 0

    def _correct(
        self, estimate: Estimate, cycle_input: CycleInput, corrected: CorrectedModel, steady: bool, memory: Memory
    ) -> None:
        """Give `corrected` the estimated values, and the words about them."""
        assert self._tracker is not None
        update, augmented, values = estimate.update, self._tracker.augmented, estimate.learnt.values
        if self._parameters.ranges:
            due = steady or self._setup.settings.estimation.method != "steady"
            due &= ModifierAdaptation.conditions(memory) is None
            corrected.notes += self._parameters.follow(augmented, update.state.belief, cycle_input.time, due, memory)
        corrected.known |= {name: values[name] for name in self._roles.drivers} | self._parameters.values(memory)
        corrected.corrections, corrected.states = values if self._corrects else {}, estimate.learnt.states
        corrected.predicted = dict(zip(self._roles.responses, update.expected.tolist(), strict=True))
        corrected.notes += update.notes
        if self._binding:
            corrected.largest, unfit = assess(augmented, update, memory)
            corrected.notes += unfit
        self._biases.update(cycle_input, corrected, values, self._corrects, memory)
