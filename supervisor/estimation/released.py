"""Carries over what release 0.1 had learnt, which it kept in separate records, into the filter's first estimate."""

from collections.abc import Mapping

from supervisor.estimation.adaptation.gradient_modifiers import ForModel, modifier_digest
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.ekf.tracker import LEARNT, Learnt
from supervisor.estimation.parameters import ESTIMATES, ParameterEstimate
from supervisor.memory import Memory, Slot
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput

BIASES = Slot("modifiers.bias", ForModel, lasting=True)
PARAMETERS = Slot("filter.parameters", dict[str, float], lasting=True)
STATES = Slot("filter.states", dict[str, object], lasting=True)


def carry_over(
    plain: OperatedPlant, augmented: AugmentedModel, cycle_input: CycleInput, known: Mapping[str, float], memory: Memory
) -> None:
    """A bias becomes the reading that is expected until there is a real one. The old records are then removed."""
    biases, parameters, states = BIASES.read(memory), PARAMETERS.read(memory) or {}, STATES.read(memory)
    if not (biases or parameters or states):
        return
    values = {name: value for name, value in parameters.items() if name in augmented.names}
    responses = {}
    steady = plain.steady_state(cycle_input.setpoints, {**known, **values}, cycle_input.manual)
    if steady and biases and biases.model == modifier_digest(plain):
        modelled = plain.model.named(steady.values)
        responses = {name: modelled[name] + bias for name, bias in biases.value["bias"].items()}
    learnt = Learnt(augmented.errors.digest, values, responses=responses)
    if states and isinstance(last := states["values"], dict) and last.keys() == set(plain.model.names("state")):
        guess = augmented.model.function(augmented.model.point({**known, **values, **last}))[2].full().ravel()
        learnt = Learnt(
            learnt.digest, values, {}, responses, float(str(states["time"])), guess[augmented.dynamics.positions]
        )
    LEARNT.write(memory, learnt)
    estimates = {name: ParameterEstimate(value, plain.model.variables[name].value) for name, value in values.items()}
    ESTIMATES.write(memory, estimates | (ESTIMATES.read(memory) or {}))
    for slot in (BIASES, PARAMETERS, STATES):
        slot.write(memory, None)
