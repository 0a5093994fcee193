"""What the status page shows: three documents, for its top, its left and its right."""

from datetime import datetime
from math import nan
from typing import Any

from supervisor.cycle.state import Decision
from supervisor.cycle.statistics import troubled
from supervisor.journal.record import describe_run
from supervisor.journal.status import DaemonStatus
from supervisor.monitor.live_state import View
from supervisor.presentation import trends
from supervisor.presentation.document import Abnormal, Document, Gauge, Line, Panel
from supervisor.presentation.formats import PRICE_HEADINGS, local_time, noticeable, price_rows
from supervisor.text import duration, number

MOST_PLANNED = 6  # variables


def page(view: View) -> dict[str, Any]:
    setup, status = view.setup, view.status()
    supervisor = setup.settings.supervisor
    top, left, right = (Document("") for _ in range(3))
    _banner(top, view, status)
    if view.decision is not None:
        _setpoints(left, view, view.decision)
        _limits(left, view, status)
        _trends(right, view)
    _events(left, view)
    if view.decision is not None:
        _plan(left, view, view.decision)
    pace = f", at {view.speed:.3g} times real time" if view.speed != 1 else ""
    return {
        "title": setup.model.name,
        "subtitle": f"{supervisor.strategy}, {supervisor.mode}, every {setup.period:g} s{pace}",
        "parts": {"top": top.blocks, "left": left.blocks, "right": right.blocks},
    }


def _banner(top: Document, view: View, status: DaemonStatus) -> None:
    model, decision, tally = view.setup.model, view.decision, view.counts.time
    if decision is None:
        top.facts([("Mode", status.daemon, "")])
        top.text("No cycle has run yet.")
        return
    mode, reason = str(decision.mode), decision.reason
    if status.daemon != "running":
        mode, reason = status.daemon, f"no cycle since {local_time(view.wall)}; the last was {mode}: {reason}"
    tone = str if status.healthy else Abnormal
    proposal, word = decision.proposal, trends.objective_word(model)
    serving = "advising" if decision.mode == "advising" else "active"
    share = round(100 * tally.modes.get(serving, 0.0) / tally.seconds, 1) if tally.seconds else None
    gain = proposal and noticeable(proposal.target_gain, proposal.objective)
    top.facts(
        [
            ("Mode", tone(mode), ""),
            ("Last cycle", _clock(view.wall), f"no. {decision.cycle}"),
            (f"Model's {word}", proposal and proposal.objective, model.objective_unit),
            ("Expected gain at the target", number(gain, digits=3), model.objective_unit),
            (f"{serving.capitalize()}, of {duration(tally.seconds)}", share, "%"),
        ]
    )
    top.text(tone(reason))
    if others := [note for note in view.faults if note.level in ("warning", "error") and note.message not in reason]:
        more = f"; and {len(others) - 4} more" if len(others) > 4 else ""
        top.text(Abnormal("; ".join(note.message for note in others[:4]) + more))


def _setpoints(left: Document, view: View, decision: Decision) -> None:
    target = decision.proposal.target if decision.proposal else {}
    rows: list[list[Any]] = []
    for name in view.setup.manipulated:
        own, loop = view.setup.operated.variables[name], decision.loops.get(name)
        if loop is None:
            rows.append([name, None, None, own.unit, own.min, "", own.max, Abnormal("not read")])
            continue
        # A loop that cannot be moved has a range of one point, which would say nothing.
        low, high = (loop.min, loop.max) if loop.min < loop.max else (own.min, own.max)
        remark = loop.restriction if low <= loop.value <= high else Abnormal(loop.restriction or "outside its limits")
        gauge = Gauge(low, high, loop.value, target.get(name))
        rows.append([name, loop.value, target.get(name), own.unit, low, gauge, high, remark])
    left.heading("Set-points")
    left.table(("Name", "Now", "Target", "Unit", "Min", "", "Max", ""), rows)


def _limits(left: Document, view: View, status: DaemonStatus) -> None:
    left.heading("Active limits")
    if status.active:
        left.table(PRICE_HEADINGS, price_rows(status.active, describe_run(view.setup, view.speed)))
    else:
        known = view.decision and view.decision.proposal and not view.decision.proposal.hold
        left.text("None." if known else "Not known in this cycle.")


def _events(left: Document, view: View) -> None:
    left.heading("Recent events")
    rows = []
    for wall, note in view.recent:
        message = f"{note.fields['mode']}: {note.message}" if note.event == "mode" else note.message
        rows.append([_clock(wall), (Abnormal if note.level in ("warning", "error") else str)(note.event), message])
    left.table(("Time", "Event", ""), rows)


def _trends(right: Document, view: View) -> None:
    model, points, clock = view.setup.model, list(view.points), view.speed == 1
    x = [point.wall if clock else point.time for point in points]
    objective = Line("model", x, [nan if point.objective is None else point.objective for point in points])
    panels = view.trended.panels(points, x)
    panels.append(Panel(f"Model's {trends.objective_word(model)}", model.objective_unit, [objective]))
    right.heading("Trends")
    right.trends(panels, "Plant time (s)", clock, trends.troubled_spans(x, [point.troubled for point in points]))


def _plan(left: Document, view: View, decision: Decision) -> None:
    plan, model = decision.proposal and decision.proposal.plan, view.setup.operated
    if not plan or troubled(decision.mode, decision.cause):
        return
    first = [*view.setup.manipulated, *view.setup.settings.forecasts, *view.setup.settings.measurements]
    names = [name for name in dict.fromkeys([*first, *plan]) if name in plan and name in model.variables]
    panels = []
    for name in names[:MOST_PLANNED]:
        steps = model.variables[name].kind in ("input", "disturbance", "parameter")
        panels.append(
            trends.variable_panel(model, name, [Line("plan", plan["time"][: len(plan[name])], plan[name], steps)])
        )
    left.heading("Plan")
    left.trends(panels, "Seconds from now")


def _clock(wall: float) -> str:
    moment = datetime.fromtimestamp(wall)
    return f"{moment:%H:%M:%S}" if moment.date() == datetime.now().date() else f"{moment:%Y-%m-%d %H:%M:%S}"
