"""An FMU as a model's declarations: dx/dt = f(x, u, p) and y = g(x, u, p), as one call of its binary.

x are its continuous states, u its real inputs, p its tunable parameters and y its real outputs. Its clock stands still.
"""

import tempfile
from collections.abc import Mapping, Sequence
from math import inf
from pathlib import Path

import casadi as ca
import numpy as np

from supervisor.errors import InputError, suggestion
from supervisor.model.arguments import as_number
from supervisor.model.compiled import Array, Expression, Kind
from supervisor.model.draft import Draft
from supervisor.model.fmu.archive import Archive
from supervisor.model.portable import casadi_reason

STEP = 1e-5  # of a variable's size, in the central differences that check the derivatives
AGREEMENT = 1e-3  # of a row's largest term: how far a derivative may be from its difference
NUDGE = 0.02  # of a variable's size: the check is made off the start, where many terms may be zero


def read_fmu(
    draft: Draft,
    archive: Archive,
    inputs: Sequence[str],
    deviations: Mapping[str, float],
    outputs: Sequence[str],
    values: Mapping[str, float],
    differences: bool,
) -> None:
    """Declare the FMU's variables and equations in the draft."""
    archive.require(outputs, "outputs")
    archive.require(list(values), "values")
    archive.amend(outputs)
    try:
        fmu = _checked(archive, values, differences)
    except RuntimeError as error:
        raise InputError(f"the FMU {archive.name} could not be loaded: {casadi_reason(error)}") from None
    if unknown := [name for name in (*inputs, *deviations) if name not in fmu.inputs]:
        raise InputError(*(f"the FMU has no input {name!r}{suggestion(str(name), fmu.inputs)}" for name in unknown))
    for name, value in fmu.start.items():
        kind: Kind = "input" if name in inputs else "disturbance" if name in fmu.inputs else "parameter"
        kind, ends, nominal = "state" if name in fmu.states else kind, fmu.ends[name], fmu.nominals.get(name)
        limits, domain = (ends if kind == "input" else (-inf, inf)), (ends if kind == "state" else None)
        unit = archive.attribute(name, "unit") or ""
        draft.declare(kind, name, value, unit, limits, domain, deviations.get(name, 0.0), nominal)
    results = ca.vertsplit(fmu.results(ca.vertcat(*(draft.expressions[name] for name in fmu.start))))
    draft.derivatives.update(zip(fmu.states, results, strict=False))
    for name, result in zip(fmu.outputs, results[len(fmu.states) :], strict=True):
        if name not in fmu.states:
            draft.output(name, result, archive.attribute(name, "unit") or "")


def _checked(archive: Archive, values: Mapping[str, float], differences: bool) -> "_Fmu":
    """With the FMU's own derivatives, if it has them for everything; FMI does not promise any by a parameter."""
    if archive.has_derivatives and not differences:
        fmu = _Fmu(archive, values)
        if not (faults := fmu.faults()):
            return fmu
        if promised := [fault for cause, fault in faults.items() if cause in (*fmu.states, *fmu.inputs)]:
            raise InputError(f"{promised[0]}; have the FMU mended, or pass differences=True")
    archive.hide_derivatives()
    fmu = _Fmu(archive, values)
    if faults := fmu.faults():
        raise InputError(f"{next(iter(faults.values()))}; its equations are not smooth, or it omits a dependency")
    return fmu


class _Fmu:
    """CasADi's view of an FMU. `start` has the states, inputs and parameters: the argument of `results`."""

    def __init__(self, archive: Archive, values: Mapping[str, float]) -> None:
        # Embedded, the archive travels with the function, and so is in the model's digest.
        options = {"resource_serialize_mode": "embed", "enable_ls_serialization": False, "enable_ls_dae": False}
        with tempfile.TemporaryDirectory() as folder:
            archive.write(path := Path(folder) / "model.fmu")
            dae = ca.DaeBuilder("fmu", str(path), options)
            self._describe(dae, archive, values)
            # CasADi's forward mode answers a seed of zeros with the result before it, so only Jacobians are used.
            call = dae.create("fmu", ["x", "u", "p"], ["ode", "y"], {"enable_forward": False})
            argument = ca.MX.sym("argument", len(self.start))
            parts = ca.vertsplit(argument, np.cumsum([0, *(call.numel_in(k) for k in range(3))]).tolist())
            echoing = ca.Function("fmu", [argument], [ca.vertcat(*call(*parts)), argument + 1], {"never_inline": True})
            self._function = ca.Function.deserialize(echoing.serialize())  # from now on it needs no file

    def _describe(self, dae: ca.DaeBuilder, archive: Archive, values: Mapping[str, float]) -> None:
        self.states, self.inputs, self.outputs = dae.x(), dae.u(), dae.y()
        names = [*self.states, *self.inputs, *dae.p()]
        for name, value in values.items():
            dae.set(name, as_number(value, f"the value of {name}"))
        # `get` initialises the FMU, which may work its first states out.
        self.start = {name: values.get(name, value) for name, value in zip(names, dae.get(names), strict=True)}

        def number(name: str, key: str, default: float) -> float:
            return float(archive.attribute(name, key) or default)

        self.ends = {name: (number(name, "min", -inf), number(name, "max", inf)) for name in names}
        self.nominals = {name: size for name in names if (size := abs(number(name, "nominal", 1))) not in (0, 1)}
        self._sizes = np.array([self.nominals.get(name) or abs(value) or 1.0 for name, value in self.start.items()])
        for name, size in zip(names, self._sizes.tolist(), strict=True):
            dae.set_nominal(name, size)  # CasADi's differences step by a share of this
            if name not in self.states:  # and give NaN beyond these, which the settings may widen
                dae.set_min(name, -inf)
                dae.set_max(name, inf)

    def results(self, argument: Expression) -> Expression:
        """The rates and then the outputs; or NaN, if the FMU reports an error.

        Inside an SX expression CasADi ignores a failed call, and leaves old numbers as its results. So the call
        ends by echoing its argument, plus one, which it then never gets to.
        """
        results, echo = self._function(argument)
        return results + ca.if_else(ca.sum1(echo != argument + 1), np.nan, 0)

    def faults(self) -> dict[str, str]:
        """For each variable by which a derivative disagrees with central differences, the worst case in words."""
        argument, sizes = ca.SX.sym("argument", len(self.start)), self._sizes
        results = self.results(argument)
        evaluate = ca.Function("values", [argument], [results])
        start, (_, upper) = np.array(list(self.start.values())), np.array(list(self.ends.values())).T
        nudge = NUDGE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        point = np.where(start + 2 * nudge > upper, start - nudge, start + nudge)
        if not np.isfinite(evaluate(point).full()).all():
            raise InputError("the FMU fails, or gives NaN, near its start values; give better ones in values=")
        steps = np.diag(STEP * sizes)
        wanted: Array = np.hstack([(evaluate(point + step) - evaluate(point - step)).full() for step in steps]) / (
            2 * STEP
        )
        given = ca.Function("slopes", [argument], [ca.jacobian(results, argument)])(point).full() * sizes
        largest = np.maximum(np.abs(wanted).max(axis=1, keepdims=True), STEP * np.abs(evaluate(point).full()))
        excess = np.nan_to_num(np.abs(given - wanted), nan=inf) - AGREEMENT * largest
        effects = [*(f"der({name})" for name in self.states), *self.outputs]
        return {
            cause: f"the FMU's derivative of {effects[row]} by {cause} is {given[row, column] / sizes[column]:.6g}, "
            f"but differences give {wanted[row, column] / sizes[column]:.6g}"
            for column, (cause, row) in enumerate(zip(self.start, excess.argmax(axis=0), strict=True))
            if excess[row, column] > 0
        }
