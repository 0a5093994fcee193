"""Text whose cells are set apart by spaces: one between each two, or as many as line the columns up.

Spaces also stand inside cells, and an empty cell leaves no trace. So a row is taken only if it has the table's number
of cells, or if each of its cells stands under one cell of a full row.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from supervisor.errors import InputError
from supervisor.historian.headings import is_about_time
from supervisor.historian.numbers import is_number, is_value
from supervisor.historian.rows import Cell, Row
from supervisor.historian.stamps import kind_of_time

_WORD = re.compile(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])])?')  # with the unit in brackets that follows it
_TIME_START = re.compile(r"\d|Mon|Tue|Wed|Thu|Fri|Sat|Sun|Jan|Feb|Mar|Apr|May|Ju[nl]|Aug|Sep|Oct|Nov|Dec")
MOST_TIME_WORDS = 6  # Tue Jun 17 15:05:00 CEST 2025


class _Piece(NamedTuple):
    start: int
    end: int
    text: str


def is_data(cells: Sequence[str]) -> bool:
    """Whether these could be a row of a table: a time and something else, or two numbers."""
    return len(cells) > 1 and (any(map(kind_of_time, cells)) or sum(map(is_value, cells)) > 1)


def cells_of(line: str) -> list[str]:
    return [piece.text for piece in _pieces(line, _is_aligned(line))]


def usual_width(lines: Iterable[str]) -> int:
    """The most cells that a row of data has; a single longer line, such as a title with a date, does not count."""
    widths = Counter(len(cells) for cells in map(cells_of, lines) if is_data(cells))
    return max(widths, key=lambda width: (widths[width] > 1, width), default=0)


def spaced_rows(lines: Iterable[str], width: int) -> Iterator[Row]:
    full: list[_Piece] = []  # the last row that had all its cells
    for number, line in enumerate(lines, 1):
        if not line.strip("-=_+ \r\n\x0c"):  # empty, or a rule under the headings
            continue
        pieces = _pieces(line, _is_aligned(line))
        cells: list[Cell] = [piece.text for piece in pieces]
        if not is_data([piece.text for piece in pieces]):
            pieces = _headings(line, width)
            cells = [piece.text for piece in pieces] or [line.strip()]
        elif len(pieces) != width:
            cells = _placed(pieces, full, number) if full else [line.strip()]
        if len(pieces) == width:
            full = pieces
        yield number, cells


def _is_aligned(line: str) -> bool:
    return "  " in line.strip()


def _pieces(line: str, aligned: bool) -> list[_Piece]:
    """A time is one cell. Where columns are lined up, so are words with one space between them: I/O Timeout."""
    words = [_Piece(*match.span(), match[0].strip('"')) for match in _WORD.finditer(line)]
    pieces: list[_Piece] = []
    first = 0
    while first < len(words):
        count = _time_words([word.text for word in words[first : first + MOST_TIME_WORDS]])
        piece = _joined(words[first : first + count])
        near = aligned and pieces and piece.start - pieces[-1].end == 1
        if near and _belong_together(pieces[-1].text, piece.text):
            piece = _joined([pieces.pop(), piece])
        pieces.append(piece)
        first += count
    return pieces


def _belong_together(left: str, right: str) -> bool:
    if is_number(left):
        return bool(re.search("[/°%]", right)) and is_value(f"{left} {right}")
    return not (is_value(left) or is_number(right) or kind_of_time(left) or kind_of_time(right))


def _time_words(words: list[str]) -> int:
    """How many of the first words spell one moment, or else 1. A signed number after a time is no offset."""
    if not _TIME_START.match(words[0]):
        return 1
    clock = next((place for place, word in enumerate(words) if ":" in word), len(words))
    for count in range(len(words), max(clock, 1), -1):
        value = is_number(words[count - 1]) and not re.fullmatch(r"(?:19|20)\d\d", words[count - 1])
        if not value and kind_of_time(" ".join(words[:count])) == "moment":
            return count
    return 1


def _joined(pieces: list[_Piece]) -> _Piece:
    return _Piece(pieces[0].start, pieces[-1].end, " ".join(piece.text for piece in pieces))


def _headings(line: str, width: int) -> list[_Piece]:
    """One for each column, or none if the line cannot be divided so. `Date Time` heads one column."""
    for aligned in (True, False):
        pieces = _pieces(line, aligned)
        for place in range(len(pieces) - 1):
            if len(pieces) > width and all(is_about_time(piece.text) for piece in pieces[place : place + 2]):
                pieces[place : place + 2] = [_joined(pieces[place : place + 2])]
        if len(pieces) == width:
            return pieces
    return []


def _placed(pieces: list[_Piece], full: list[_Piece], number: int) -> list[Cell]:
    under = [[i for i, above in enumerate(full) if above.start < one.end and one.start < above.end] for one in pieces]
    placed = {places[0]: piece.text for places, piece in zip(under, pieces, strict=True) if len(places) == 1}
    aligned = any(right.start - left.end > 1 for left, right in pairwise(full))
    if len(placed) < len(pieces) or not aligned:
        raise InputError(
            f"line {number} has {len(pieces)} cells where others have {len(full)}, and spaces do not show which is "
            "which; export it again with tabs or semicolons"
        )
    return [placed.get(place, "") for place in range(len(full))]
