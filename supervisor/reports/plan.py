"""The report of `plan`, and the layout that its printed tables share."""

from math import isfinite
from typing import Any

from supervisor.benefit.estimate import amount_unit
from supervisor.model.compiled import CompiledModel
from supervisor.presentation.document import Abnormal, Document, Line, Panel
from supervisor.settings.setup import Setup
from supervisor.settings.tables.drto import Target
from supervisor.strategies.drto.single_plan import Planned
from supervisor.text import listing

SENSITIVITY_NOTE = "Each is the change in that total of the plan for one unit more, with the plan made afresh."


def columns(setup: Setup, planned: Planned) -> dict[tuple[str, str], list[float]]:
    """(Heading, variable) to its values, the most telling first: forecasts, set-points, aims, limits, states."""
    model, campaign = setup.operated, setup.settings.drto.campaign
    looped = {name for name, valve in setup.manipulated.items() if valve != name}
    shown = {(name, name): planned.values[name] for name in setup.settings.forecasts}
    shown |= {(f"{name} set-point" if name in looped else name, name): path for name, path in planned.setpoints.items()}
    targets: list[Target] = [campaign, *campaign.targets.values()] if campaign else []
    names = [name for target in targets for name in (*target.spec, *target.end)] + list(
        campaign.end_value if campaign else ()
    )
    names += [limit.variable for limit in model.limits] + model.shown_names("state", "algebraic", "output")
    return shown | {(name, name): planned.values[name] for name in names if name in planned.values}


def sensitivities(model: CompiledModel, planned: Planned) -> tuple[list[str], list[list[Any]]]:
    unit = amount_unit(model)
    rows = [
        [
            name,
            sensitivity["objective"],
            sensitivity["total_cost"],
            f"{unit} per {model.variables[name].unit or 'unit'}".strip(),
        ]
        for name, sensitivity in planned.sensitivities.items()
    ]
    return ["Sensitivity to", "Cost" if model.sense > 0 else "Profit", "Total cost", "Unit"], rows


def document(setup: Setup, planned: Planned) -> Document:
    model, unit = setup.operated, amount_unit(setup.operated)
    page = Document("Plan", model.name)
    for warning in planned.warnings:
        page.text(Abnormal(warning))
    if not planned.time:
        page.facts([("Status", Abnormal(planned.status), "")])
        page.text(Abnormal(planned.message))
        return page
    settles = planned.duration < planned.time[-1]
    page.facts(
        [
            ("Cost" if model.sense > 0 else "Profit", planned.objective, unit),
            ("Total cost minimised", planned.total_cost, unit),
            ("Transition" if settles else "Duration", planned.duration, "s"),
            ("Status", planned.status if planned.status == "optimal" else Abnormal(planned.status), ""),
        ]
    )
    if planned.status != "optimal":
        page.text(Abnormal(planned.message))
    page.text(f"Limits reached: {listing(planned.active)}." if planned.active else "No limit is reached.")
    page.heading("Trajectory")
    campaign, panels = setup.settings.drto.campaign, []
    target = campaign.chosen(campaign.target) if campaign else None
    for (title, name), values in columns(setup, planned).items():
        variable = model.variables[name]
        limits = {
            f"{name}.{side}": end for side, end in (("min", variable.min), ("max", variable.max)) if isfinite(end)
        }
        if target and name in target.spec:
            ends = zip(("spec min", "spec max"), target.spec[name].ends, strict=True)
            limits |= {label: end for label, end in ends if isfinite(end)}
        steps = title != name or variable.kind in ("input", "disturbance", "parameter")
        panels.append(Panel(title, variable.unit, [Line("plan", planned.time, values, steps)], limits))
    page.trends(panels)
    if planned.sensitivities:
        page.heading("Sensitivities")
        page.text(SENSITIVITY_NOTE)
        page.table(*sensitivities(model, planned))
    return page
