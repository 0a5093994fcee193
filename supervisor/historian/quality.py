"""What the cells of a quality column mean. 0 is good to some historians and bad to others."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from supervisor.errors import InputError
from supervisor.historian.advice import advise
from supervisor.historian.numbers import readings
from supervisor.text import listing

OVERRIDDEN = "GoodLocalOverride"
MOST_MARKS = 100_000
Verdict = bool | str | None  # good, bad, OVERRIDDEN, or that it cannot be told
# Headings, in lower case and without separators.
VALIDITY = ("valid", "validity", "isvalid", "isgood", "good", "ok", "gultig", "gultigkeit", "validite")
DOUBT = ("questionable", "bad", "isbad", "invalid")
STATUS = ("status", "statuscode", "opcstatus", "stat", "sts", "statut", "estado")
QUALITY = (
    "quality", "opcquality", "dataquality", "qualitycode", "qualitydetail", "qualityflag", "qualitystring", "qual",
    "q", "qc", "qualitat", "qualitaet", "qualite", "calidad", "qualita", "qualidade", "kwaliteit", "confidence",
    "percentgood", "dataintegrity", "flag", "flags", "qlevel", "qstatus",
)  # fmt: skip
HEADINGS = (*QUALITY, *STATUS, *VALIDITY, *DOUBT)

BAD = re.compile(
    r"bad|uncertain|question|doubt|suspect|invalid|not |no |err|fail|fault|time ?out|stale|off ?line|shutdown|scan off"
    r"|out of|unknown|schlecht|unsicher|ung.ltig|mauvais|incertain|^(nan|null|none|n/?a|#.*|[bue?])$",
    re.IGNORECASE,
)
_GOOD = re.compile(r"(good|ok\b|valid|normal|gut\b|g.ltig|bon(ne)?\b|buen[oa]|buon[oa]|bo[ma]\b|goed|g$)")
_PLAIN = re.compile(r"good|gut\b|bad|uncertain|questionable|suspect|doubtful|invalid|schlecht|unsicher|mauvais")
_CLASSIC = frozenset((*range(0, 33, 4), 64, 68, 80, 84, 88, 192, 216))  # the qualities of OPC Data Access 3.0
_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "on", "wahr", "ja", "vrai", "oui"), True),
    **dict.fromkeys(("false", "no", "n", "off", "falsch", "nein", "faux", "non"), False),
}


class Quality(NamedTuple):
    """A quality column. `word` is the one of HEADINGS that is in its heading."""

    column: int
    heading: str
    word: str
    worded: bool = False  # whether its cells say Good and Bad in so many words, or a setting names it


def is_plain(cells: Iterable[str]) -> bool:
    """Whether these cells are a quality whatever their heading: some say good, and all others bad."""
    cells = [cell.casefold() for cell in cells]
    good = any(map(_GOOD.match, cells)) and any(map(_PLAIN.match, cells))
    return good and all(_GOOD.match(cell) or BAD.search(cell) for cell in cells)


def signs_of_bad(cells: Collection[str]) -> list[str]:
    """Those that say bad, if the cells as a whole could be a quality: OPC Classic's codes, or words for one."""
    if "192" in cells and all(code(cell) in _CLASSIC for cell in cells):
        return [cell for cell in cells if (code(cell) or 0) < 192]
    bad = [cell for cell in cells if _PLAIN.match(cell.casefold()) and not _GOOD.match(cell.casefold())]
    unknown = [cell for cell in cells if not BAD.search(cell)]
    # A digital tag has states of its own beside Bad Input, and none of them is Good.
    return bad if not unknown or any(_GOOD.match(cell.casefold()) for cell in unknown) else []


def decisive(qualities: list[Quality]) -> tuple[Quality, ...]:
    """Of several codes for one value, OPC's has a standard meaning. Plain words and flags count as well."""
    flags = [one for one in qualities if one.word in DOUBT or one.worded]
    codes = [one for one in qualities if one not in flags]
    codes.sort(key=lambda one: (one.word not in ("opcquality", "qualitydetail"), one.word in STATUS))
    return (*codes[:1], *flags)


class Marks:
    """What quality cells mean can be told only from all of them, so each combination gets a number until then."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[tuple[Quality, str], ...], int] = {(): 0}
        self._beside_numbers: set[int] = set()

    def number(self, cells: tuple[tuple[Quality, str], ...], beside_number: bool) -> int:
        mark = self._numbers.setdefault(cells, len(self._numbers))
        if mark > MOST_MARKS:
            heading = cells[0][0].heading
            raise InputError(f"the column {heading!r} varies too much to be a quality; {advise('ignore', heading)}")
        if beside_number:
            self._beside_numbers.add(mark)
        return mark

    def faults(self, good: list[str] | None) -> list[str | None]:
        """By mark. Columns under the same word are one historian's, so a code that one of them lacks still tells."""
        columns: dict[str, tuple[Quality, dict[str, bool]]] = {}
        for pairs, mark in self._numbers.items():
            for column, cell in pairs:
                cells = columns.setdefault(column.word, (column, {}))[1]
                cells[cell] = cells.get(cell, False) or mark in self._beside_numbers
        verdicts = {word: _judge(column, cells, good) for word, (column, cells) in columns.items()}
        found = ((_fault(column, cell, verdicts[column.word][cell]) for column, cell in one) for one in self._numbers)
        return [next(filter(None, faults), None) for faults in found]


def _fault(column: Quality, cell: str, verdict: Verdict) -> str | None:
    if verdict:
        return None if verdict is True else verdict
    return cell if cell and code(cell) is None and truth(cell) is None else f"{column.word} {cell or 'empty'}"


def truth(cell: str) -> bool | None:
    return _TRUTH.get(cell.casefold())


def code(cell: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,16}", cell, re.IGNORECASE):
        return int(cell, 16)
    found = readings(cell.removesuffix("%"))
    return next((int(number) for number in found.values() if abs(number) < 2**53 and number.is_integer()), None)


def _judge(column: Quality, cells: dict[str, bool], good: list[str] | None) -> dict[str, Verdict]:
    """`cells` are the distinct ones, each with whether it ever stands beside a number."""
    codes = {number for cell in cells if (number := code(cell)) is not None}
    if good is None:
        scheme = _scheme(column.word, codes)
        verdicts = {cell: _verdict(cell, column.word, scheme) for cell in cells if cell}
    else:
        allowed = {one.casefold() for one in good} | ({code(one) for one in good} - {None})
        verdicts = {cell: bool({cell.casefold(), code(cell)} & allowed) for cell in cells if cell}
    if "" in cells:  # some historians mark only what is wrong
        verdicts[""] = True not in verdicts.values()
    # A word of no known meaning is a fault where the column has another way of saying good.
    says_good = any(verdict is True and (cell or not codes) for cell, verdict in verdicts.items())
    if unknown := sorted(
        cell for cell, verdict in verdicts.items() if cells[cell] and verdict is None and not says_good
    ):
        choices = (advise("good_quality", [one]) for one in unknown[:2])
        raise InputError(
            f"the column {column.heading!r} has the quality {listing(map(repr, unknown), 6)}, which historians use "
            f"in different ways; list those that mean good, as in {' or '.join(choices)}"
        )
    return verdicts


def _verdict(cell: str, word: str, scheme: Callable[[int], Verdict]) -> Verdict:
    if (number := code(cell)) is not None:
        return scheme(number)
    if (flag := truth(cell)) is not None:
        return flag != (word in DOUBT)
    folded = unicodedata.normalize("NFKC", cell).casefold()
    if _GOOD.match(folded):
        return OVERRIDDEN if "override" in folded else True
    return False if BAD.search(cell) else None


def _scheme(word: str, codes: set[int]) -> Callable[[int], Verdict]:
    """How to judge a number, given the heading and all the numbers under it."""
    if word in DOUBT:
        return lambda number: number == 0
    if any(192 <= one % 256 < 220 and 0 < one < 2**30 for one in codes):  # OPC Classic, in the lowest byte
        return lambda number: OVERRIDDEN if number % 256 // 4 == 54 else number >= 0 and number % 256 >= 192
    if word == "statuscode" or any(abs(one) >= 2**30 for one in codes):  # OPC UA
        return lambda number: OVERRIDDEN if number >> 16 == 0x96 else 0 <= number < 2**30
    if max(codes, default=0) == 100:  # per cent good
        return lambda number: number == 100
    if word in VALIDITY or codes == {1}:
        return lambda number: number == 1
    if word in STATUS and 0 in codes and 1 not in codes:
        return lambda number: number == 0
    return lambda number: None
