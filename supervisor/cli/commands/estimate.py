"""`estimate`: reconcile one set of measurements."""

from typing import TYPE_CHECKING

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, At, Config, Overrides, emit, parse_assignments, show, table
from supervisor.errors import InputError
from supervisor.text import listing

if TYPE_CHECKING:
    from supervisor.estimation.steady.reconciliation import Reconciled
    from supervisor.estimation.steady.snapshot import Snapshot
    from supervisor.model.compiled import CompiledModel


@app.command()
def estimate(config: Config, at: At = None, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Reconcile one set of steady-state measurements, and name a faulty sensor.

    Each --at is a reading, weighted by its measurement's sigma, or else by 1 % of its value.
    """
    from supervisor.estimation.steady.snapshot import reconcile_readings
    from supervisor.numerics.steady.operated_plant import OperatedPlant
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    model = setup.operated
    readings = parse_assignments(at, model)
    if not readings:
        example = next(iter(setup.settings.measurements or model.variables))
        raise InputError(f"--at: give each reading, such as --at {example}={model.variables[example].value:g}")
    snapshot = reconcile_readings(OperatedPlant(setup), readings)
    reconciled = snapshot.found
    if not as_json:
        return _show(model, readings, snapshot)
    emit(
        {
            "status": "optimal",
            "verdict": reconciled.verdict,
            "statistic": reconciled.statistic,
            "threshold": reconciled.threshold,
            "redundancy": reconciled.redundancy,
            "suspects": reconciled.suspects,
            "objective": reconciled.steady.objective,
            "values": model.shown(reconciled.steady.values),
            "scores": reconciled.scores,
            "errors": snapshot.errors,
            "unidentified": snapshot.unidentified,
        }
    )


def _show(model: "CompiledModel", readings: dict[str, float], snapshot: "Snapshot") -> None:
    reconciled, values = snapshot.found, model.named(snapshot.found.steady.values)
    read = [
        (
            name,
            reading,
            values[name],
            model.variables[name].unit,
            float(f"{reconciled.sigmas[name]:.3g}"),
            round(reconciled.scores[name], 2) + 0.0,
            "suspect" if name in reconciled.suspects else "",
        )
        for name, reading in readings.items()
    ]
    estimated = [
        (name, values[name], float(f"{error:.3g}"), model.variables[name].unit)
        for name, error in snapshot.errors.items()
        if name not in readings
    ]
    loose = f"The readings cannot identify {listing(snapshot.unidentified)}; what depends on that is a guess."
    show(
        f"{model.name}: {_verdict(reconciled)}",
        table(("Measurement", "Read", "Reconciled", "Unit", "Sigma", "Score", ""), read),
        *([table(("Estimated", "Value", "Standard error", "Unit"), estimated)] if estimated else []),
        *([loose] if snapshot.unidentified else []),
        *_implausible(model, readings, snapshot),
    )


def _implausible(model: "CompiledModel", readings: dict[str, float], snapshot: "Snapshot") -> list[str]:
    """Readings in the wrong unit can agree perfectly with a plant that could not exist."""
    values, errors = model.named(snapshot.found.steady.values), snapshot.errors | snapshot.found.sigmas
    beyond = [
        f"{limit.variable} = {values[limit.variable]:.6g} ({limit.side} {limit.value:g})"
        for limit in model.limits
        if limit.variable in errors and limit.sign * (values[limit.variable] - limit.value) > 3 * errors[limit.variable]
    ]
    impossible = [
        name for name, value in readings.items() if not (ends := model.variables[name].domain)[0] <= value <= ends[1]
    ]
    remarks = {"Read outside the model's domain": impossible, "Beyond the limits": beyond}
    lines = [f"{title}: {listing(names)}." for title, names in remarks.items() if names]
    return [" ".join([*lines, "Readings are in the model's units, with no scale or offset."])] if lines else []


def _verdict(reconciled: "Reconciled") -> str:
    from supervisor.estimation.steady.gross_errors import explain_failure

    if reconciled.verdict == "unchecked":
        return "there is no reading to spare, so none can be checked"
    test = (
        f"statistic {reconciled.statistic:.3g}, threshold {reconciled.threshold:.3g}, "
        f"redundancy {reconciled.redundancy}"
    )
    if reconciled.verdict == "consistent":
        return f"the readings agree with the model ({test})"
    cause = (
        f"they do without {listing(reconciled.suspects)}"
        if reconciled.verdict == "isolated"
        else explain_failure(reconciled)
    )
    return f"the readings do not agree with the model ({test}): {cause}"
