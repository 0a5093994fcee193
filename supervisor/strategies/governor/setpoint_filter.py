"""Lead-lag filter on the target, for DCS loops that cannot follow an optimum that swings.

    aim = mean + share (target - mean)        mean: the target's exponential average

A slow loop arrives when the optimum has moved on, which can earn less than standing still. So each loop's share, from
0 to 1, is the one that would have lost least over the recent past. Near the optimum the loss is e' H e / 2, where H is
the cost's Hessian and e the controlled variables less their targets. With other shares, e would have been

    e(shares) = e_measured - G * (setpoints - mean) + sum over j of share_j G_j * (target - mean)_j

G * is convolution with the impulse response of the corrected model. The shares are the bounded least-squares solution,
with exponential forgetting. They return to 1 when the swings die away, so the filter leaves no offset.
"""

from dataclasses import dataclass, replace

import numpy as np

from supervisor.estimation.corrected_model import LimitPrediction
from supervisor.memory import Slot
from supervisor.model.compiled import Array
from supervisor.numerics.solvers.qp import solve_qp

MEMORY = 2  # horizons of the prediction, which is about six time constants
LEAST_SWING = 0.1  # max_steps: the prior that a share is 1 weighs as much as swings of this size


@dataclass(frozen=True)
class SetpointFilter:
    """Set-points are counted in max_steps. The histories have a row for each past cycle, the newest first."""

    mean: Array
    swings: Array  # of the target about its mean
    applied: Array  # the set-points less that mean
    normal_matrix: Array
    normal_vector: Array

    @classmethod
    def at(cls, target: Array) -> "SetpointFilter":
        count = len(target)
        return cls(target, np.zeros((0, count)), np.zeros((0, count)), np.zeros((count, count)), np.zeros(count))

    def after(self, target: Array, setpoints: Array, horizon: int) -> "SetpointFilter":
        """With this cycle's target, and the set-points that the last cycle left."""
        mean = self.mean + (target - self.mean) / (MEMORY * horizon)
        swings, applied = np.vstack([target - mean, self.swings]), np.vstack([setpoints - mean, self.applied])
        return replace(self, mean=mean, swings=swings[: horizon + 1], applied=applied[:horizon])

    def taught(self, errors: Array, hessian: Array, prediction: LimitPrediction, steps: Array) -> "SetpointFilter":
        """With this cycle's measured `errors` e."""
        leads, count = prediction.leads, len(self.swings) - 1
        response = np.tensordot(leads.interpolation[: count + 1], prediction.following, 1) * steps / steps[:, None]
        response[0] = 0.0  # a reading shows nothing yet of the move that follows it
        impulses = np.diff(response, axis=0)
        by_shares = np.einsum("tij,tj->ij", impulses, self.swings[1:])
        left_alone = errors - np.einsum("tij,tj->i", impulses, self.applied[:count])
        weight, weighted = 1 / (MEMORY * leads.horizon), by_shares.T @ hessian
        return replace(
            self,
            normal_matrix=self.normal_matrix + weight * (weighted @ by_shares - self.normal_matrix),
            normal_vector=self.normal_vector + weight * (-weighted @ left_alone - self.normal_vector),
        )

    def shares(self, hessian: Array, filtered: np.ndarray) -> Array:
        """They are 1 for the set-points that are not `filtered`."""
        prior, ones = LEAST_SWING**2 * np.diag(hessian), np.ones(len(hessian))
        matrix, vector = self.normal_matrix + np.diag(prior), self.normal_vector + prior
        scale, no_rows = np.abs(matrix).max(), np.zeros((0, len(ones)))
        result = solve_qp(matrix / scale, -vector / scale, (1.0 - filtered, ones), no_rows, (ones[:0], ones[:0]))
        return result.x if result else ones


SETPOINT_FILTER = Slot("governor.setpoint_filter", SetpointFilter)
