"""Numbers with either decimal mark, and with or without marks between thousands."""

import re
import unicodedata
from collections.abc import Callable, Iterable

from supervisor.errors import InputError
from supervisor.historian.names import plain_unit

MARKS = {"point": ".", "comma": ","}
LARGEST = 1e30  # loggers write the largest float for "no value"
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d?\d?(?:[{other} ']\d\d\d)+|[1-9]\d?(?:,\d\d)+,\d\d\d)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT,
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_WITH_UNIT = re.compile(r"(.{0,40}?\d)\s*([^\d\s.,].{0,20})")


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", cell)).replace("\u2019", "'")
    return cell.lstrip("'=").strip('" ')  # how spreadsheets are told to keep a number as text


def readings(cell: str) -> dict[str, float]:
    """What the cell means with each decimal mark that it can have."""
    cell = _tidy(cell)
    return {
        mark: float(re.sub(rf"[^{mark}\deE+-]", "", cell).replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(cell)
    }


def is_number(cell: str | float) -> bool:
    return not isinstance(cell, str) or any(form.fullmatch(_tidy(cell)) for form in _FORMS.values())


def is_value(cell: str | float) -> bool:
    """Whether it is a number, alone or with what looks like a unit: 81.2 °C, 5%. A tag such as 10FI100 is not."""
    if is_number(cell):
        return True
    parts = _WITH_UNIT.fullmatch(str(cell))
    return bool(parts and is_number(parts[1]) and re.fullmatch(r" \S{1,10}| ?[°%]\S{0,3}", str(cell)[parts.end(1) :]))


class Numbers:
    """A file has one decimal mark. 1,234 shows neither, so `cells` is then searched for a number that does."""

    def __init__(self, decimal: str | None, separator: str, cells: Callable[[], Iterable[str | float]]) -> None:
        self.mark = MARKS[decimal] if decimal else ""
        self._told, self._cells = bool(decimal), cells
        self._customary = "," if separator == ";" else "."

    def read(self, cell: str | float, line: int, unit: str = "") -> float | str:
        """The number, or else the text that stands in its place. A number may come with its `unit`."""
        value: float | None
        if not isinstance(cell, str):
            value = cell
        elif self.mark and ("." if self.mark == "," else ",") not in cell and "_" not in cell:
            try:
                value = float(cell.replace(",", "."))
            except ValueError:
                value = self._unusual(cell, line, unit)
        else:
            value = self._unusual(cell, line, unit)
        return value if value is not None and -LARGEST < value < LARGEST else str(cell)[:60]

    def _unusual(self, cell: str, line: int, unit: str) -> float | None:
        currency = "".join(sign for sign in "$€£¥" if sign in unit)
        found = readings(cell.removesuffix(unit).strip(currency))
        if not found and (parts := _WITH_UNIT.fullmatch(cell)) and plain_unit(parts[2]) == plain_unit(unit) != "":
            found = readings(parts[1])
        if not found or (len(found) == 2 and found["."] == found[","]):
            return found.get(".")
        if not self.mark:
            self.mark = next(iter(found)) if len(found) == 1 else self._search(cell, line, found)
        if self.mark not in found and not self._told:
            raise InputError(
                f"line {line}: {cell!r} has another decimal mark than the numbers before it; say which is right with "
                "--set replay.decimal=point or --set replay.decimal=comma, and the others count as bad samples"
            )
        return found.get(self.mark)

    def _search(self, cell: str, line: int, found: dict[str, float]) -> str:
        for other in self._cells():
            if isinstance(other, str) and len(marks := readings(other)) == 1:
                return next(iter(marks))
        if self._customary in cell:
            return self._customary
        raise InputError(
            f"line {line}: {cell!r} can be {found['.']:g} or {found[',']:g}, and no other number shows which; "
            "say so with --set replay.decimal=point or --set replay.decimal=comma"
        )
