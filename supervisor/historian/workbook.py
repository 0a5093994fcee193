"""A workbook's sheets as numbered rows of cells."""

import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

from supervisor.errors import InputError, suggestion
from supervisor.historian.rows import Cell, Progress, Row, Sheet

LARGEST_WORKBOOK = 2**30  # bytes, unpacked
MOST_WORKBOOK_CELLS = 50_000_000
_DIMENSION = re.compile(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>(?!</)')


def workbook_sheets(path: Path, wanted: str | None) -> Iterator[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    _guarded(_check_size, path)
    with path.open("rb") as file:
        book = _guarded(CalamineWorkbook.from_filelike, file)
    entries = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    if wanted and wanted not in (entry.name for entry in entries):
        raise InputError(f"replay.sheet: there is no sheet {wanted!r}{suggestion(wanted, book.sheet_names)}")
    for entry in entries:
        if entry.name != wanted and (wanted or entry.visible != SheetVisibleEnum.Visible):
            yield Sheet("", lambda _: iter(()), entry.name, unread="replay.sheet names another" if wanted else "hidden")
        elif (sheet := _guarded(book.get_sheet_by_name, entry.name)).start is not None:
            form = f"sheet {entry.name!r} of a workbook"
            yield Sheet(form, partial(_sheet_rows, sheet), entry.name, lines=sheet.end[0] + 1)


def continued(sheet: Sheet, sequel: Sheet) -> Sheet:
    """One sheet, in which the lines of `sequel` are numbered on from the last of `sheet`."""

    def rows(progress: Progress | None) -> Iterator[Row]:
        yield from sheet.rows(progress)
        yield from ((sheet.lines + line, row) for line, row in sequel.rows(progress))

    seam = sheet.lines + next(sequel.rows(None))[0]
    form = f"{sheet.form}, continued by {sequel.name!r} from line {seam}"
    return replace(
        sheet, form=form, rows=rows, lines=sheet.lines + sequel.lines, seams=sheet.seams | {seam: sequel.name}
    )


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the workbook library is no Exception
        raise InputError(
            f"this is no workbook that can be read ({str(error)[:80]}); "
            "unpack it if it is an archive, or save it again without a password"
        ) from None


def _check_size(path: Path) -> None:
    """A sheet is held in memory as a full rectangle, however few of its cells are used."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        large = sum(one.file_size for one in archive.infolist()) > LARGEST_WORKBOOK
        for name in archive.namelist():
            with archive.open(name) as part:
                large = large or _has_too_many_cells(part)
    if large:
        raise InputError(
            f"the workbook is beyond the limit of {MOST_WORKBOOK_CELLS:,} cells in a sheet, "
            f"or {LARGEST_WORKBOOK // 2**30} GB unpacked; save it as CSV, which has no limit"
        )


def _has_too_many_cells(part: IO[bytes]) -> bool:
    """The size that a sheet declares takes in cells that are only formatted, so a large one is checked."""
    block = part.read(4096)
    if (corner := _DIMENSION.search(block)) and _column_number(corner[1]) * int(corner[2]) <= MOST_WORKBOOK_CELLS:
        return False
    width = height = 0
    while True:
        for letters, digits in _FILLED_CELL.findall(block):
            width, height = max(width, _column_number(letters)), max(height, int(digits))
        if width * height > MOST_WORKBOOK_CELLS or not (more := part.read(2**20)):
            return width * height > MOST_WORKBOOK_CELLS
        block = block[-500:] + more  # a cell's tag may lie across two blocks


@lru_cache(2**14)
def _column_number(letters: bytes) -> int:
    return int(sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])))


def _sheet_rows(sheet: Any, progress: Progress | None) -> Iterator[Row]:
    rows, line = _guarded(sheet.iter_rows), 0
    while (row := _guarded(next, rows, None)) is not None:
        cells, line = [_cell(value) for value in row], line + 1
        if any(cell != "" for cell in cells):
            yield line, cells
        if progress and line % 1024 == 0:
            progress(line / (sheet.end[0] + 1))


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, timedelta):
        return str(value)
    return str(value).strip()
