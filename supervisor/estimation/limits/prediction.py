"""The filter's prediction of each limited variable, on the model linearised at the estimate.

With the matrices of `transition`, the excess over a limit at a lead of t cycles is

    g(t) = g(0) + C Gamma(t) f + G(t) du + (what the disturbances' trends add),   G(t) = D + C Gamma(t) B

G is the step response to the set-points. F(t), the derivative of g(t) by the filter's state, gives the prediction's
variance F P F', and the revision F dz that this cycle's readings made to it.
"""

from collections.abc import Sequence

import numpy as np

from supervisor.estimation.corrected_model import LimitPrediction
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.ekf.prediction import TREND_CYCLES
from supervisor.estimation.ekf.tracker import Estimate
from supervisor.model.compiled import Limit
from supervisor.numerics.dynamic.leads import Leads

RUNAWAY = 1e4  # times the first effect of a state
MOST_VARIABLES = 20  # each costs a pass through the model, so only those nearest to their limits are predicted


class LimitPredictor:
    """For these `limits`, whose variables are among the augmented model's outputs."""

    def __init__(self, augmented: AugmentedModel, limits: Sequence[Limit], leads: Leads) -> None:
        self._augmented, self._limits, self._leads = augmented, tuple(limits), leads
        variables = [limit.variable for limit in limits]
        self._outputs = np.array([augmented.outputs.index(name) for name in variables], np.intp)
        self._positions = augmented.model.positions(variables)
        self._signs, self._values = (np.array([getattr(limit, key) for limit in limits]) for key in ("sign", "value"))
        self._units = np.array([augmented.errors.units.of(name) for name in variables])
        # The other set-points' variables are taken to follow at once.
        controls, loops = augmented.dynamics.controls, augmented.dynamics.loops
        followed = [name for name in loops if name in augmented.errors.responses][:MOST_VARIABLES]
        self._loops = np.array([controls.index(name) for name in followed], np.intp)
        self._loop_outputs = np.array([augmented.outputs.index(name) for name in followed], np.intp)
        self._trend_weights = leads.convolution(np.exp(-np.arange(leads.horizon) / TREND_CYCLES))
        # Readings may never narrow the doubt about an unmeasured variable, so only the doubt that the user declares
        # counts for it. The root's first columns belong to the other corrections.
        errors = augmented.errors
        undeclared = sum(not errors.is_declared(unknown) for unknown in errors.unknowns)
        self._first_column = np.array([0 if name in errors.responses else undeclared for name in variables])[:, None]
        # A lag is the plant's if the model has no states, and otherwise only the sensor's.
        self._lagging, self._lags = np.nonzero((self._outputs[:, None] == augmented.lagging) & augmented.static)

    def __call__(self, estimate: Estimate) -> LimitPrediction:
        update, rates, values = estimate.update, estimate.rates, estimate.values
        augmented, belief, leads, linear = self._augmented, update.state.belief, self._leads, update.linear
        now, controls = values[self._positions], augmented.controls
        nearest = self._outputs[np.argsort(self._signs * (self._values - now) / self._units, kind="stable")]
        chosen = np.array(list(dict.fromkeys(nearest.tolist()))[:MOST_VARIABLES], np.intp)
        by_states, by_inputs = linear.outputs(np.append(chosen, self._loop_outputs))
        states, inputs, drifts = [by_states], [by_inputs], [np.zeros(len(by_states))]
        runaway = RUNAWAY * np.abs(by_states).max(initial=0.0)
        for cycles in np.diff(leads.cycles).tolist():
            # A linear prediction of a runaway soon means nothing, so it is then left where it is.
            seconds = cycles * augmented.plant.setup.period * (np.abs(by_states).max(initial=0.0) <= runaway)
            by_states, integral = linear.step_back(seconds, by_states) if seconds else (by_states, 0 * by_states)
            states.append(by_states)
            inputs.append(inputs[-1] + integral @ linear.b)
            drifts.append(drifts[-1] + integral @ rates)
        following = np.tile(np.eye(controls), (len(leads.cycles), 1, 1))
        following[:, self._loops] = np.array(inputs)[:, len(chosen) :, :controls] / augmented.dynamics.spans
        steps, drift = np.array(inputs)[:, : len(chosen)], np.array(drifts)[:, : len(chosen)]
        gradient = np.zeros((len(leads.cycles), len(chosen), augmented.size))
        gradient[:, :, augmented.unknowns] = steps[:, :, controls:]
        gradient[:, :, augmented.states] = np.array(states)[:, : len(chosen)]
        gradient[:, :, augmented.trends] = np.tensordot(self._trend_weights, gradient[:, :, augmented.disturbances], 1)
        change = drift + gradient[:, :, augmented.trends] @ belief.mean[augmented.trends]

        # From the chosen variables to the limits. The others are taken to stay where they are.
        selection = (self._outputs[:, None] == chosen).astype(float)
        level, response = now + change @ selection.T, selection @ steps[:, :, :controls] / augmented.dynamics.spans
        columns = np.column_stack([belief.root[: augmented.size], update.correction])
        spread = selection @ (gradient @ columns)
        if len(self._lags):
            lagging, left = self._lagging, belief.mean[augmented.poles][self._lags] ** leads.cycles[:, None]
            level[:, lagging] += left * (belief.mean[augmented.lagged][self._lags] - now[lagging])
            response[:, lagging] *= 1 - left[:, :, None]
            spread[:, lagging] += left[:, :, None] * (columns[augmented.lagged][self._lags] - spread[0, lagging])
        return LimitPrediction(
            self._limits,
            leads,
            excess=self._signs * (level - self._values),
            response=self._signs[:, None] * response,
            variance=(spread[:, :, :-1] ** 2).sum(axis=2, where=np.arange(belief.root.shape[1]) >= self._first_column),
            revision=self._signs * spread[:, :, -1],
            margins=np.zeros(level.shape),
            following=following,
        )
