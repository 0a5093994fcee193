"""The model with its corrections, which the filter estimates.

Each equation i, and each measured output, is extended to

    dx_i/dt = exp(tau_i) [f_i(x, u, d, p) + w_i + sum over j of m_ij (v_j - v0_j)]

with an offset w, gain corrections m and a time-scale correction tau (for a state only). v are the inputs and the
measured disturbances in it, and v0 their values when the filter started. The states are not among them: an unmeasured
disturbance moves the states and the innovations together, and would be learnt as a false gain.

The disturbances d, the parameters p, the tuning of each DCS loop and a lag in each reading are uncertain too. The
corrections are further parameters of the model, so every solver can use them.
Their names hold an equals sign, which no name of the user's does.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from supervisor.estimation.corrections import priors
from supervisor.estimation.corrections.priors import BOUND, Unknown
from supervisor.estimation.corrections.units import Units
from supervisor.estimation.parameter_bounds import DEVIATIONS, FACTOR, ranges
from supervisor.estimation.roles import influential
from supervisor.model.compiled import Array, CompiledModel, Expression, Variable
from supervisor.numerics.dynamic.closed_loop import tuning_parameters
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, replaced
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.optimum import Optimum

LARGEST_GAIN = 1.5  # units of the equation for a unit of the variable; an ill-conditioned model has far larger ones
LARGEST_EFFECT = 5.0  # units of some equation, for one prior of a parameter
NUDGE = 1e-3  # of a parameter's size: the step that shows the model's curvature in it
# The filter's work grows with the square of their number, so a large model gets only the strongest corrections.
MOST_PARAMETERS, MOST_OFFSETS, MOST_TIME_SCALES, MOST_LAGS = 40, 100, 40, 20
OFFSETS_AND_GAINS = 70  # gains are corrected only as far as the offsets leave room


class CorrectedPlant(OperatedPlant):
    """A configuration on the model with its corrections. While they are zero it is the plant that it was made from."""

    def __init__(self, plain: OperatedPlant, model: CompiledModel) -> None:
        super().__init__(plain.setup)
        self.model, self._plain = model, plain

    @cached_property
    def optimum(self) -> Optimum:
        optimum, plain = self._plain.optimum, self._plain.model
        point = self.model.point(plain.named(optimum.values[: plain.point_size]))
        return replace(optimum, values=BufferedFunction(self.model.function)(point)[2])


class ErrorModel:
    """The `unknowns` of a configuration, and the `plant` whose model has them as parameters.

    `responses` are the measurements that the model predicts, and `drivers` those that it takes as given. `origins`
    names the parameters v0, each with its variable.
    """

    def __init__(
        self, plant: OperatedPlant, responses: list[str], drivers: list[str], time_constant: float, campaign: bool
    ) -> None:
        self.responses, self.drivers = responses, drivers
        self._setup, self._model = setup, model = plant.setup, plant.model
        self._pace = np.sqrt(
            priors.USUAL_LAG / np.clip(time_constant / setup.period, priors.USUAL_LAG, priors.LONGEST_LAG)
        )
        self._listed = setup.settings.estimation.parameters
        self._given = influential(model, model.names("disturbance", "parameter"), responses)
        disturbances = [name for name in self._given if model.variables[name].kind == "disturbance"]
        disturbances = list(dict.fromkeys([*disturbances, *drivers]))
        self.units = units = Units(plant, disturbances)
        self._subjects = self._row_subjects()
        loops = {name: valve for name, valve in setup.manipulated.items() if valve != name}

        self._offsets = {
            row: Unknown.correction(
                f"offset={self._label(row)}", "offset", self._subjects[row], priors.OFFSET, units.of_rows[row]
            )
            for row in self._offset_rows([*responses, *loops])
        }
        self._gains = self._choose_gains()
        self._time_scales = self._choose_time_scales(priors.CAMPAIGN_TIME_SCALE if campaign else priors.TIME_SCALE)
        self.origins = {f"origin={gain.cause}": gain.cause for gain in self._gains.values()}
        tunings = [self._tuning(loop, key) for loop in loops for key in tuning_parameters(loop)]
        # A lag inside a loop is part of that loop's tuning.
        lagging = [name for name in responses if name not in {*loops, *loops.values()}]
        if len(lagging) > MOST_LAGS and model.names("state"):
            lagging = [name for name in lagging if any(limit.variable == name for limit in model.limits)]
        lags = [Unknown.correction(f"lag={name}", "lag", name, priors.LAG) for name in lagging]
        corrections = [
            *self._offsets.values(),
            *self._gains.values(),
            *dict.fromkeys(self._time_scales),
            *tunings,
            *lags,
        ]
        # With this order, a triangular root gives the variance of each group when those before it are known.
        self.unknowns = sorted(
            [*corrections, *self._parameters(), *map(self._disturbance, disturbances)],
            key=lambda unknown: (unknown.name in drivers, unknown.name in self._listed, self.is_declared(unknown)),
        )
        self.plant = CorrectedPlant(plant, self._corrected_model(corrections))

    @cached_property
    def digest(self) -> str:
        """Changes with whatever makes the corrections wrong: not with a price, a limit or a sensor."""
        equations = ca.Function("equations", [self.units.point], [self.units.rows]).serialize()
        nominal = {name: self._model.variables[name].value for name in self._given if name not in self.drivers}
        described = equations, list(self._model.variables), nominal, self._setup.manipulated
        return hashlib.sha256(repr(described).encode(errors="backslashreplace")).hexdigest()[:16]

    def is_declared(self, unknown: Unknown) -> bool:
        """Whether the user has said that it is uncertain."""
        variable = self._model.variables.get(unknown.name)
        return variable is not None and (variable.deviation > 0 or unknown.name in (*self._listed, *self.drivers))

    def _row_subjects(self) -> list[str]:
        """The variable that each row determines. For the algebraic equations that takes a matching."""
        names, first, end = list(self._model.variables), self.units.states, self.units.equations
        algebraic = self.units.jacobian[first:end, first:end]
        matched = maximum_bipartite_matching(algebraic, perm_type="column") if end > first else []
        return [*names[:first], *(names[first + max(column, 0)] for column in matched), *names]

    def _label(self, row: int) -> str:
        """Names a row for good, since corrections are stored by name."""
        first = self.units.states
        return f"equation {row - first + 1}" if first <= row < self.units.equations else self._subjects[row]

    def _tuning(self, loop: str, key: str) -> Unknown:
        tuning = replace(Unknown.correction(key, "loop", loop, priors.LOOP), cause=key.partition("=")[0])
        return tuning if self._setup.settings.setpoints[loop].lag else replace(tuning, prior=priors.GUESSED_LOOP)

    def _disturbance(self, name: str) -> Unknown:
        deviation, measured = self.units.deviation(name), name in self.drivers
        size = priors.DISTURBANCE if measured else priors.UNMEASURED
        unknown = Unknown(
            name, "disturbance", name, self._model.variables[name].value, size.prior * deviation, size.drift * deviation
        )
        return unknown if measured else self._as_configured(replace(unknown, drift=self._pace * unknown.drift))

    def _parameters(self) -> Iterator[Unknown]:
        """Those that the user lists, and those of the rest that have the most effect."""
        model, units = self._model, self.units
        names = [name for name in self._given if model.variables[name].kind == "parameter" and name not in self.drivers]
        rows, columns = (
            [*range(units.equations), *np.add(model.positions(self.responses), units.equations)],
            model.positions(names),
        )

        def effects(jacobian: sparse.csr_matrix) -> Array:
            """The change in each row's units, for a change of each parameter by its size."""
            return np.asarray(jacobian[rows][:, columns].toarray() * units.sizes[columns] / units.of_rows[rows, None])

        slopes = effects(units.jacobian)
        strengths = np.abs(slopes).max(axis=0, initial=0.0)
        strongest = [at for at in np.argsort(-strengths).tolist() if not model.variables[names[at]].exact]
        for at in dict.fromkeys(
            [*(names.index(name) for name in self._listed if name in names), *strongest[:MOST_PARAMETERS]]
        ):
            variable, scale, listed = (
                model.variables[names[at]],
                float(units.sizes[columns[at]]),
                names[at] in self._listed,
            )
            size = priors.LISTED_PARAMETER if listed else priors.PARAMETER
            share = size.prior
            if strengths[at]:
                # An activation energy acts exponentially. Its prior must keep the model near to linear in it.
                nudged = units.jacobian_at(units.at + NUDGE * scale * (np.arange(len(units.at)) == columns[at]))
                curvature = np.abs(effects(nudged)[:, at] - slopes[:, at]).max() / NUDGE
                share /= max(1.0, curvature / (2 * strengths[at]))
                share = share if listed else min(share, LARGEST_EFFECT / strengths[at])
            if variable.value or variable.deviation or listed:
                prior = variable.deviation or share * scale
                yield self._as_configured(
                    Unknown(
                        variable.name,
                        "parameter",
                        variable.name,
                        variable.value,
                        prior,
                        prior * size.drift / size.prior,
                    )
                )

    def _as_configured(self, unknown: Unknown) -> Unknown:
        """With its bounds, and any tuning under `[estimation.filter]`."""
        tuning, name, nominal = self._setup.settings.estimation.filter, unknown.name, unknown.nominal
        low, high = nominal - BOUND * unknown.prior, nominal + BOUND * unknown.prior
        if name in self._listed:
            allowed = ranges(self._setup)[name]
            low, high = allowed.low, allowed.high
        elif abs(nominal) > DEVIATIONS * self._model.variables[name].deviation:  # it keeps its sign
            low, high = (max(low, nominal / FACTOR), high) if nominal > 0 else (low, min(high, nominal / FACTOR))
        drift = tuning.drift[name] * np.sqrt(self._setup.period / 3600) if name in tuning.drift else unknown.drift
        return replace(unknown, low=low, high=high, prior=tuning.uncertainty.get(name, unknown.prior), drift=drift)

    def _offset_rows(self, read: list[str]) -> list[int]:
        """Each measured output, and each equation. A large model has room only for those nearest to what is `read`."""
        model, count, names = self._model, self.units.equations, list(self._model.variables)
        outputs = [count + model.index[name] for name in self.responses if model.variables[name].kind == "output"]
        equation = {name: row for row, name in enumerate(self._subjects[:count])}
        direct = [*outputs, *(equation[name] for name in read if name in equation)]
        behind = [equation[names[at]] for at in self.units.jacobian[outputs].indices if names[at] in equation]
        rows = dict.fromkeys([*direct, *(range(count) if count <= MOST_OFFSETS else behind)])
        # A dead time passes on what it gets: only its length can be wrong.
        piped = {model.index[name] for dead_time in model.dead_times for name in dead_time.states}
        return [row for row in rows if row not in piped][: max(MOST_OFFSETS, len(direct))]

    def _choose_gains(self) -> dict[tuple[int, int], Unknown]:
        """By row and column of the Jacobian."""
        names, units, candidates = list(self._model.variables), self.units, []
        solved = len(self._model.names("state", "algebraic", "input"))
        causes = {*self.drivers, *(dead_time.states[-1] for dead_time in self._model.dead_times)}
        room = max(OFFSETS_AND_GAINS - len(self._offsets), 0)
        for row in self._offsets if room else ():
            entries = units.jacobian[row]
            for column, slope in zip(entries.indices.tolist(), entries.data.tolist(), strict=True):
                cause = names[column]
                if slope and (units.equations <= column < solved or cause in causes):
                    per_unit = units.of_rows[row] / units.of(cause)
                    name, scale = f"gain={self._label(row)}={cause}", min(abs(slope), LARGEST_GAIN * per_unit)
                    gain = Unknown.correction(name, "gain", self._subjects[row], priors.GAIN, scale)
                    candidates.append((abs(slope) / per_unit, (row, column), replace(gain, cause=cause, slope=slope)))
        return {place: gain for _, place, gain in sorted(candidates, key=lambda entry: -entry[0])[:room]}

    def _choose_time_scales(self, size: priors.Size) -> list[Unknown]:
        """For each state. Those of one dead time share one, and so do all those of a large model."""
        outlets = {name: dead_time.states[-1] for dead_time in self._model.dead_times for name in dead_time.states}
        states = [outlets.get(name, name) for name in self._model.names("state")]
        if len(set(states)) > MOST_TIME_SCALES:
            return [Unknown.correction("time=", "time", "every state", size)] * len(states)
        return [Unknown.correction(f"time={name}", "time", name, size) for name in states]

    def _corrected_model(self, corrections: list[Unknown]) -> CompiledModel:
        model, units, count = self._model, self.units, self._model.point_size
        values = {unknown.name: (0.0, unknown.prior) for unknown in corrections}
        values |= {name: (float(units.at[model.index[of]]), units.of(of)) for name, of in self.origins.items()}
        added = {
            name: Variable(name, "parameter", value, deviation=size, inner=True)
            for name, (value, size) in values.items()
        }
        symbols = {name: ca.SX.sym("correction") for name in added}
        rows: list[Expression] = ca.vertsplit(units.rows)
        for row, offset in self._offsets.items():
            rows[row] = rows[row] + symbols[offset.name]
        for (row, column), gain in self._gains.items():
            rows[row] = rows[row] + symbols[gain.name] * (units.point[column] - symbols[f"origin={gain.cause}"])
        for row, time_scale in enumerate(self._time_scales):
            rows[row] = rows[row] * ca.exp(symbols[time_scale.name])
        # The objective is made of the corrected outputs too.
        outputs = {units.rows[row].element_hash(): rows[row] for row in self._offsets if row >= units.equations}
        point = ca.vertcat(units.point, *symbols.values())
        parts = rows[: units.states], rows[units.states : units.equations], [point, *rows[units.equations + count :]]
        columns = [ca.vertcat(ca.SX(0, 1), *part) for part in parts]
        function = ca.Function("corrected", [point], [*columns, replaced(units.objective, outputs)])
        variables = list(model.variables.items())
        return replace(
            model, variables=dict([*variables[:count], *added.items(), *variables[count:]]), function=function
        )
