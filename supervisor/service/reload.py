"""Which settings may change under a running daemon."""

from collections.abc import Iterator

from supervisor.settings.setup import Setup


def needs_restart(old: Setup, new: Setup) -> Iterator[str]:
    """What differs that a reload cannot change: what we connect to, what we write, and whether we do."""
    before, after = old.settings, new.settings
    for key in ("mode", "strategy", "period", "state_dir"):
        if getattr(before.supervisor, key) != getattr(after.supervisor, key):
            yield f"supervisor.{key}"
    for table in ("opcua", "monitor"):
        if getattr(before, table).model_dump() != getattr(after, table).model_dump():
            yield f"[{table}]"
    yield from sorted({tag.setting for tag in set(before.tags()) ^ set(after.tags())})
    for name in before.setpoints.keys() & after.setpoints.keys():
        for key in ("scale", "offset", "manipulates"):
            if getattr(before.setpoints[name], key) != getattr(after.setpoints[name], key):
                yield f"setpoints.{name}.{key}"
