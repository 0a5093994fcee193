"""Read a text file as people really save it."""

import codecs
from pathlib import Path

from supervisor.errors import InputError

LARGEST = 16 * 2**20  # bytes
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def unicode_encoding(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes point to: by their mark, or by where the zeros are."""
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: Path, *, comments: bool = True) -> str:
    """The text of a settings, model or password file, with plain line ends.

    A legacy code page cannot be told from the bytes. Where `comments` are allowed, it is tolerated
    in them; anywhere else a guess could change a tag's name, so it is refused.
    """
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > LARGEST:
        raise InputError(f"{path} is larger than the limit of {LARGEST // 2**20} MB")
    text = data.decode(unicode_encoding(data), errors="replace").lstrip("\ufeff")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").split("\n")
    for number, line in enumerate(lines, 1):
        if "\ufffd" in line and not (comments and _in_comment(line, line.index("\ufffd"))):
            raise InputError(
                f"{path}, line {number}: the file is in a legacy code page, and we will not guess "
                f"the characters in {line.strip()[:60] if comments else 'it'!r}; save it as UTF-8"
            )
    return "\n".join(lines)


def _in_comment(line: str, position: int) -> bool:
    quote = ""
    for character in line[:position]:
        if character == "#" and not quote:
            return True
        if character in "\"'" and quote in ("", character):
            quote = "" if quote else character
    return False
