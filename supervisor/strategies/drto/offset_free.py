"""What makes a measured limit hold on the plant although the model is wrong."""

from dataclasses import replace

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.ekf.filter import Estimate, KalmanFilter
from supervisor.memory import Memory
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.strategies.drto.formulation import Formulation

BIAS_GAIN = 0.05  # for each reading
BESIDE_PARAMETERS = 0.4  # of the usual pace


def offset_free(
    formulation: Formulation,
    kalman: KalmanFilter,
    estimate: Estimate,
    steady_target: SteadyTarget | None,
    corrected: CorrectedModel,
    memory: Memory,
) -> CorrectedModel:
    """Offsets on the rates make the model predict the filter's states; a bias covers what the readings still differ by.

    Offsets would spoil the estimates of parameters, so beside those they are learnt only while a limit binds.
    """
    if formulation.plant.setup.settings.estimation.modifiers == "none":
        return corrected
    limited = (
        steady_target
        and (steady_target.multipliers * (steady_target.lower < steady_target.upper))[
            : len(formulation.constrained)
        ].any()
    )
    kalman.learn_offsets(estimate, memory, BESIDE_PARAMETERS * bool(limited) if kalman.parameters else 1.0)
    bias = dict(memory.working.get("drto.bias", {}))
    for name in estimate.used.intersection(formulation.constrained):
        bias[name] = (1 - BIAS_GAIN) * bias.get(name, 0.0) + BIAS_GAIN * estimate.errors[name]
    memory.working["drto.bias"] = bias = dict(sorted(bias.items()))
    return replace(corrected, bias=corrected.bias | bias)
