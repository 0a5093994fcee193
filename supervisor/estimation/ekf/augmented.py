"""The filter's state vector: the corrected model's unknowns beside the states of the plant and its DCS loops."""

from contextlib import suppress

import numpy as np

from supervisor.errors import InputError
from supervisor.estimation.corrections.error_model import ErrorModel
from supervisor.estimation.corrections.priors import USUAL_LAG
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.dynamic.transition import Lineariser, LinearModel
from supervisor.numerics.solvers.lu import Singular
from supervisor.numerics.solvers.square_root import Rows
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput

STATE_DRIFT = 0.005  # units in a cycle: whatever error the corrections leave
END_OF_TRAVEL = 0.005  # of a valve's range: nearer to an end than this, it is saturated
MOST_STATES = 60  # with more, only the measured ones drift, and the covariance has reduced rank


class AugmentedModel:
    """z = (unknowns, the disturbances' trends, lagged responses, scaled states), with a slice for each part.

    The linear models' outputs are the `responses`, then the `limited` variables.
    """

    def __init__(self, errors: ErrorModel, limited: list[str], needs_states: bool) -> None:
        self.errors, self.plant, self.model = errors, errors.plant, errors.plant.model
        unmeasured = set(self.plant.setup.manipulated.values()) - set(errors.responses)
        dynamics = Dynamics(self.plant, unmeasured) if needs_states else _dynamics(self.plant, unmeasured)
        self.dynamics, self.static = dynamics, dynamics.quasi_steady or not self.model.names("state")
        unknowns, responses = errors.unknowns, errors.responses
        self.names = [unknown.name for unknown in unknowns]
        self.nominal, self.prior, self.drift, self.low, self.high = (
            np.array([getattr(unknown, key) for unknown in unknowns])
            for key in ("nominal", "prior", "drift", "low", "high")
        )
        self.disturbances, self.poles = self.rows_of("disturbance"), self.rows_of("lag")
        self.drivers = np.array([self.names.index(name) for name in errors.drivers], np.intp)
        self.lagging = np.array([responses.index(unknowns[row].subject) for row in self.poles], np.intp)
        edges = np.cumsum([0, len(unknowns), len(self.disturbances), len(self.poles), dynamics.states]).tolist()
        self.unknowns, self.trends, self.lagged, self.states = map(slice, edges, edges[1:])
        self.size = edges[-1]

        self.outputs = list(dict.fromkeys([*responses, *limited]))
        self.response_positions = self.model.positions(responses)
        self.slots = dynamics.slots(self.names)
        self.lineariser = Lineariser(dynamics, self.slots, self.outputs)
        self.controls = len(dynamics.controls)

        # An integral term is a valve position, so it has the valve's unit.
        names = [*self.model.names("state"), *dynamics.loops.values()][: dynamics.states]
        self.state_sizes = dynamics.sizes[: dynamics.states]
        self.state_units = np.array([errors.units.of(name) for name in names]) / self.state_sizes
        few = dynamics.states <= MOST_STATES
        self.noisy_states = (
            np.arange(dynamics.states) if few else dynamics.states_behind([*responses, *dynamics.loops.values()])
        )
        tuning, per_cycle = self.plant.setup.settings.estimation.filter, np.sqrt(self.plant.setup.period / 3600)
        # The error is one in the rate, so a slow state strays less in a cycle.
        reach, rates = self.state_units.copy(), errors.units.of_rows[: min(errors.units.states, dynamics.states)]
        reach[: len(rates)] = np.minimum(
            reach[: len(rates)], USUAL_LAG * self.plant.setup.period * rates / self.state_sizes[: len(rates)]
        )
        self.state_drift = self._configured(tuning.drift, per_cycle, STATE_DRIFT * reach)

    def rows_of(self, *kinds: str) -> Rows:
        return np.flatnonzero([unknown.kind in kinds for unknown in self.errors.unknowns])

    def state_prior(self, default: Array) -> Array:
        return self._configured(self.plant.setup.settings.estimation.filter.uncertainty, 1.0, default)

    def _configured(self, table: dict[str, float], factor: float, default: Array) -> Array:
        """A scaled standard deviation for each state: the default, unless this table has one."""
        stds = default.copy()
        for row, name in enumerate(self.model.names("state")[: len(stds)]):
            if name in table:
                stds[row] = factor * table[name] / self.state_sizes[row]
        return stds

    def open_loops(self, cycle_input: CycleInput) -> frozenset[str]:
        """Those in manual, and those whose valve is measured to be at the end of its travel.

        A valve that stopped in the model would have no derivative, and its reading could never free it again.
        """
        opened = set(cycle_input.manual)
        for name, valve in self.dynamics.loops.items():
            travel, position = self.model.variables[valve], cycle_input.measured.get(valve, np.nan)
            near = END_OF_TRAVEL * min(travel.max - travel.min, self.errors.units.sizes[self.model.index[valve]])
            if position <= travel.min + near or position >= travel.max - near:
                opened.add(name)
        return frozenset(opened)

    def p(self, given: Array, unknowns: Array) -> Array:
        """`given`, as `Dynamics` has it, with these values of the unknowns."""
        p = given.copy()
        p[self.slots] = unknowns
        return p

    def by_unknowns(self, matrix: Array) -> Array:
        """The columns of a linear model's B or D that belong to the unknowns."""
        return matrix[:, self.controls :]

    def response_root(self, linear: LinearModel, root: Array) -> Array:
        """How the responses' instant values move along each column of `root`."""
        c, d = linear.outputs(np.arange(len(self.response_positions)))
        return c @ root[self.states] + self.by_unknowns(d) @ root[self.unknowns]


def _dynamics(plant: OperatedPlant, saturating: set[str]) -> Dynamics:
    """The model's own. If no PI loops hold it, or its states do not determine the rest, it is taken to be steady."""
    with suppress(InputError, Singular):
        dynamics, model = Dynamics(plant, saturating), plant.model
        u = plant.reference[model.positions(dynamics.controls)] / dynamics.spans
        Lineariser(dynamics, [], []).at(dynamics.w(plant.reference, u), u, dynamics.p({}))
        return dynamics
    return Dynamics(plant, quasi_steady=True)
