"""Checks of lists of names."""

from collections.abc import Collection, Iterable, Iterator

from supervisor.errors import suggestion


def not_among(key: str, names: Iterable[str], known: Collection[str], what: str) -> Iterator[str]:
    """A problem for each name under `key` that is not `known`. `what` says what the known ones are."""
    for name in names:
        if name not in known:
            yield f"{key}: {name!r} is not {what}{suggestion(name, known)}"


def listed_twice(key: str, names: list[str]) -> Iterator[str]:
    for name in sorted({name for name in names if names.count(name) > 1}):
        yield f"{key}: {name} is listed twice"
