"""What makes a measured limit hold on the plant although the model is wrong."""

from dataclasses import replace

from supervisor.estimation.basis import Basis
from supervisor.estimation.kalman import Estimate, KalmanFilter
from supervisor.estimation.situation import Memory
from supervisor.numerics.anchor import Anchor
from supervisor.strategies.drto.formulation import Formulation

BIAS_GAIN = 0.05  # for each reading
BESIDE_PARAMETERS = 0.4  # of the usual pace


def corrected(
    formulation: Formulation,
    kalman: KalmanFilter,
    estimate: Estimate,
    anchor: Anchor | None,
    basis: Basis,
    memory: Memory,
) -> Basis:
    """Offsets on the rates make the model predict the filter's states; a bias covers what the readings still differ by.

    Offsets would spoil the estimates of parameters, so beside those they are learnt only while a limit binds.
    """
    if formulation.operation.setup.settings.estimation.modifiers == "none":
        return basis
    limited = anchor and (anchor.prices * (anchor.lower < anchor.upper))[: len(formulation.watched)].any()
    kalman.learn_offsets(estimate, memory, BESIDE_PARAMETERS * bool(limited) if kalman.parameters else 1.0)
    bias = dict(memory.working.get("drto.bias", {}))
    for name in estimate.used.intersection(formulation.watched):
        bias[name] = (1 - BIAS_GAIN) * bias.get(name, 0.0) + BIAS_GAIN * estimate.errors[name]
    memory.working["drto.bias"] = bias = dict(sorted(bias.items()))
    return replace(basis, bias=basis.bias | bias)
