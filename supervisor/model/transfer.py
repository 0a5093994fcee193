"""Dead times and transfer functions, as inner states of a model.

A dead time T is plug flow through a pipe, dz/dt + (1 / T) dz/dl = 0 for l from 0 to 1, with z(0) the inlet and z(1)
the outlet. Collocation at three Radau points along the pipe gives

    T dz/dt = -D [inlet; z]

where D differentiates the polynomial through the inlet and those points. Its transfer function is the 2/3 Pade
approximant of exp(-T s). Unlike the companion form, every state equals the inlet at rest, and so has its size.

A lag is lag dx/dt = inlet - x, an integrator is dx/dt = inlet, and a lead after either gives x + lead dx/dt.
"""

from typing import Any

import casadi as ca

from supervisor.errors import InputError
from supervisor.model.arguments import as_list, as_scalar
from supervisor.model.compiled import Expression
from supervisor.model.draft import Draft

PADE_ORDER = 3  # behind a lag, three such states follow a step as well as a chain of twenty lags does


def dead_time(draft: Draft, name: str, inlet: Expression, time: Any) -> Expression:
    """The inlet, `time` later. The states that this adds are named after `name`."""
    time, guess = _time(draft, time, f"the delay of {name}"), draft.first_guess(inlet, f"the input of {name}")
    if time.is_zero():
        return inlet
    names = tuple(f"{name}.delay{number + 1}" for number in range(PADE_ORDER))
    pipe = ca.vertcat(inlet, *(draft.inner_state(state, guess) for state in names))
    differentiation, _, _ = ca.collocation_coeff(ca.collocation_points(PADE_ORDER, "radau"))
    draft.derivatives.update(zip(names, ca.vertsplit(-(differentiation.T @ pipe) / time), strict=True))
    draft.dead_times[names] = inlet, time
    return pipe[-1]


def transfer_function(
    draft: Draft, name: str, inlet: Expression, gain: Any, lags: Any, leads: Any, integrating: bool
) -> Expression:
    """The inlet through a gain, lags, perhaps an integrator, and leads. A lag or lead of zero is none."""
    lags = [lag for given in as_list(lags) if not (lag := _time(draft, given, f"a lag of {name}")).is_zero()]
    leads = [lead for given in as_list(leads) if not (lead := as_scalar(given, f"the lead of {name}")).is_zero()]
    poles = [(f"{name}.lag{number + 1}", lag) for number, lag in enumerate(lags)]
    poles += [(f"{name}.integral", None)] if integrating else []
    if len(leads) > len(poles):
        raise InputError(f"{name} has more leads than lags, so its response to a step would be infinite: add a lag")
    signal = as_scalar(gain, f"the gain of {name}") * inlet
    at_rest = draft.first_guess(signal, f"the gain of {name}")
    # Leads go last. Ahead of a lag, a long lead would put many times the gain into that lag's equation, and a small
    # correction of it by the estimator could turn the steady gain round.
    for (label, lag), lead in zip(poles, [None] * (len(poles) - len(leads)) + leads, strict=True):
        state = draft.inner_state(label, 0.0 if lag is None else at_rest)
        draft.derivatives[label] = rate = signal if lag is None else (signal - state) / lag
        signal = state if lead is None else state + lead * rate
    return signal


def _time(draft: Draft, time: Any, what: str) -> Expression:
    """A number that is not negative, or an expression that is positive at the first guess."""
    formula = as_scalar(time, what)
    guess = draft.first_guess(formula, what)
    if guess <= 0 and not formula.is_zero():
        raise InputError(f"{what} must be positive, but is {guess:g}")
    return formula
