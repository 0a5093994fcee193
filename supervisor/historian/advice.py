"""The `--set` options that messages advise, spelled so that they work when pasted into a shell."""

import re
import shlex
import tomllib
from collections.abc import Sequence


def advise(key: str, value: str | Sequence[str], entry: str | None = None) -> str:
    """The option that sets `replay.key`, or one `entry` of that table."""
    if entry is not None:
        key += f".{entry if re.fullmatch(r'[A-Za-z0-9_-]+', entry) else _quoted(entry)}"
    spelled = _bare(value) if isinstance(value, str) else f"[{', '.join(map(_quoted, value))}]"
    return f"--set {shlex.quote(f'replay.{key}={spelled}')}"


def advise_adding(key: str, present: Sequence[str], *more: str) -> str:
    """The option that lengthens a list. `--set` replaces a list whole, so it repeats what is there."""
    entries = [*present, *more]
    return advise(key, entries[0] if len(entries) == 1 else entries)


def _bare(text: str) -> str:
    """Without quotes, unless `--set` would read it as something else, as it would 1.5 or 2025-06-17."""
    try:
        same = str(tomllib.loads(f"value = {text}")["value"]) == text and text.isdecimal()
    except (ValueError, RecursionError):
        same = text.isprintable()
    return text if same else _quoted(text)


def _quoted(text: str) -> str:
    """As a TOML string. An equals sign is escaped too, since `--set` ends its key at the first."""
    plain = (letter if letter.isprintable() and letter not in '"\\=' else f"\\U{ord(letter):08x}" for letter in text)
    return '"' + "".join(plain) + '"'
