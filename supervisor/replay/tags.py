"""A configuration's tags beside an export: what to look for, and how to run without what is not there."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from supervisor.historian.export import Export, Recorded
from supervisor.historian.names import Channel, Names, plain_unit
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import LOOP_ROLES, Analogue, Measurement, Setpoint, Tag
from supervisor.text import listing

SWITCH_ROLES = ("remote", "manual", "windup_low", "windup_high")


def wanted(setup: Setup, only: Sequence[str] | None = None) -> Names:
    """Every tag that a cycle reads; or `only` these variables, measured or not."""
    tags = setup.settings.recorded_tags()
    channels = [_channel(setup, label, tags.get(label)) for label in (tags if only is None else only)]
    return Names(channels, setup.settings.replay.columns, [*setup.model.variables, *tags])


def _channel(setup: Setup, label: str, tag: Tag | None) -> Channel:
    variable = setup.model.variables.get(tag.name if tag else label)
    unit = variable.unit if variable else ""
    if tag is None:
        return Channel(label, unit=unit)
    rules = scaling(setup, label)
    node = tag.node if tag.member is None and tag.bit is None else None  # a column of that name holds the whole
    if tag.role in SWITCH_ROLES:
        when = getattr(setup.settings.setpoints[tag.name], f"{tag.role}_when", None) or ()
        modes = any(isinstance(mode, str) for mode in when)
        return Channel(label, tag.role, node=node, index=tag.index, modes=modes, switch=True)
    overridden = isinstance(rules, Measurement) and rules.accept_override
    return Channel(label, tag.role, unit, node, tag.index, switch=variable is None, accept_override=overridden)


def scaling(setup: Setup, label: str) -> Analogue:
    """How to get the model's value from the file's. A historian records a tag as the DCS holds it."""
    settings = setup.settings
    name, _, role = label.rpartition(".")
    for rules in (settings.measurements.get(label), settings.signals.get(label), settings.setpoints.get(label)):
        if rules is not None:
            return rules
    return settings.setpoints[name] if name in settings.setpoints and role not in SWITCH_ROLES else Analogue()


def fitted(setup: Setup, export: Export) -> Setup:
    """The configuration as the replay runs it.

    Advice is taken, as in closed loop, unless the file says where a set-point really was. No operator is there
    to end a shed, so there is none.
    """
    settings = setup.settings
    columns = {
        tag.key: export.recorded[label] for label, tag in settings.recorded_tags().items() if label in export.recorded
    }
    advisory = any(column.channel.role == "setpoint" for column in columns.values())
    mode = {"mode": "advisory" if advisory else "closed-loop", "shed_after": math.inf}
    tables = {
        table: {
            name: _measurement(rules, columns.get(f"measurement:{name}"), setup.period)
            for name, rules in entries.items()
        }
        for table, entries in (("measurements", settings.measurements), ("signals", settings.signals))
    }
    setpoints = {
        name: _setpoint(setpoint, [r for r in LOOP_ROLES if f"{r}:{name}" not in columns])
        for name, setpoint in settings.setpoints.items()
    }
    changes = {"supervisor": settings.supervisor.model_copy(update=mode), "setpoints": setpoints, **tables}
    return replace(setup, settings=settings.model_copy(update=changes))


def _measurement(rules: Measurement, recorded: Recorded | None, period: float) -> Measurement:
    """Checks that were set for a reading in every cycle must allow for a historian that logs less often."""
    if recorded is None:
        return rules.model_copy(update={"critical": False, "frozen_after": None})
    if recorded.interval <= period:
        return rules
    frozen_after = rules.frozen_after and rules.frozen_after + recorded.interval
    max_jump = rules.max_jump and rules.max_jump * recorded.interval / period
    return rules.model_copy(update={"frozen_after": frozen_after, "max_jump": max_jump})


def _setpoint(rules: Setpoint, absent: list[str]) -> Setpoint:
    return rules.model_copy(update=dict.fromkeys(absent))


def missing(setup: Setup, export: Export) -> dict[str, str]:
    """For each tag that the file lacks, what is done instead."""
    instead = {}
    for label, tag in setup.settings.recorded_tags().items():
        variable = setup.model.variables.get(tag.name)
        if label in export.recorded:
            continue
        if tag.role == "setpoint":
            instead[label] = "started at the model's optimum, and followed the advice"
        elif tag.role != "measurement":
            instead[label] = "taken to leave the loop free to move"
        elif variable is None:
            instead[label] = "left at its configured value"
        elif variable.kind in ("disturbance", "parameter") or tag.name in setup.fixed_inputs:
            instead[label] = "left at the model's value, or its estimate"
        else:
            instead[label] = "left unmeasured"
    return instead


def warnings(setup: Setup, export: Export) -> Iterator[str]:
    """What could make the result mislead."""
    tags = setup.settings.recorded_tags()
    rules = {**setup.settings.measurements, **setup.settings.signals}
    if critical := [name for name, checks in rules.items() if checks.critical and name not in export.recorded]:
        yield f"the file lacks the critical {listing(critical)}; where the daemon would hold, replay goes on without"
    for label, column in export.recorded.items():
        yield from unit_warning(tags[label], column, scaling(setup, label))
        if column.doubled:
            yield f"{label} has {column.doubled:,} samples with the same time as another; the later one is used"
    responses = [name for name in setup.model.names("state", "algebraic", "output") if name in export.recorded]
    followed = [tag.name for label, tag in tags.items() if tag.role == "setpoint" and label not in export.recorded]
    if followed and (responses := [name for name in responses if tags[name].role == "measurement"]):
        yield (
            f"{listing(responses)} came from set-points that the file lacks ({listing(followed)}), and cannot answer "
            "the advice, so anything estimated from them may be off; export the set-points too"
        )


def unit_warning(tag: Tag, column: Recorded, rules: Analogue) -> Iterator[str]:
    if not column.unit or not column.channel.unit:
        return
    key, scaled = tag.setting.rpartition(".")[0], (rules.scale, rules.offset) != (1, 0)
    same = plain_unit(column.unit).casefold() == plain_unit(column.channel.unit).casefold()
    if same and scaled:
        yield f"{column.channel.label} is in the model's unit already, yet the scale and offset of {key} were applied"
    elif not same and not scaled:
        yield (
            f"{column.channel.label} is in {column.unit!r} in the file, but in {column.channel.unit!r} in the model; "
            f"nothing was converted, so set {key}.scale and offset if they differ"
        )
