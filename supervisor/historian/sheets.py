"""A text file or a workbook as numbered rows of cells."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from supervisor.errors import InputError, suggestion
from supervisor.historian.numbers import is_number
from supervisor.historian.stamps import kind_of_time
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.settings.text import unicode_encoding

Cell = str | float  # only a workbook has numbers that are not text
Row = tuple[int, list[Cell]]
Progress = Callable[[float], None]

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
LONGEST_LINE = 2**21  # characters
LARGEST_WORKBOOK = 2**30  # bytes, unpacked
MOST_WORKBOOK_CELLS = 50_000_000
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
PACKED_MARKS = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")
CODE_PAGES = (
    "utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp866", "mac_roman",
    "cp932", "gb18030", "cp949", "cp950",
)  # fmt: skip


@dataclass(frozen=True)
class Sheet:
    """`rows(progress)` starts from the top each time, and leaves out empty rows."""

    form: str  # in words
    rows: Callable[[Progress | None], Iterator[Row]]
    name: str = ""
    separator: str = ""


def open_sheets(path: Path, options: ReplaySettings, names: Collection[str]) -> Iterator[Sheet]:
    """The kind of file is told by its content. `names` are those looked for, which can settle a code page."""
    if path.exists() and not path.is_file():
        raise InputError("this is a folder or a pipe; name the exported file itself")
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise InputError("the file is empty")
    if start.startswith(PACKED_MARKS):
        raise InputError("the file is compressed; unpack it first")
    if start.startswith(WORKBOOK_MARKS):
        yield from _workbook(path, options.sheet)
        return
    encoding = unicode_encoding(start)
    if encoding == "utf-8":  # nothing marks the file
        encoding = options.encoding or _code_page(path, names)
    separator = _separator(path, encoding)
    form = f"{encoding.removesuffix('-sig')} text separated by {SEPARATORS[separator]}"
    yield Sheet(form, partial(_text_rows, path, encoding, separator), separator=separator)


def _code_page(path: Path, names: Collection[str]) -> str:
    """Digits are alike in all code pages, so a wrong guess can hide a name but never change a value."""
    words: dict[bytes, None] = {}
    with path.open("rb") as file:
        while len(words) < 2000 and (block := file.read(2**20) + file.readline(LONGEST_LINE)):
            if not block.isascii():
                words |= dict.fromkeys(word for word in re.split(rb"[\t\r\n;,]", block) if not word.isascii())
    sample = b"\n".join(words)[: 2**18]
    if "\ufffd" not in sample.decode(errors="replace")[:-1] and (len(sample) == 2**18 or _is_utf8(sample)):
        return "utf-8"
    foreign = [name.casefold() for name in names if not name.isascii()]
    texts = {page: sample.decode(page, errors="replace").casefold() for page in CODE_PAGES}
    found = {page: sum(name in text for name in foreign) for page, text in texts.items()}
    if any(found.values()):
        return max(found, key=found.__getitem__)
    # Statistics do badly on a few accents among digits, and those are nearly always Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81-\x90].[\x81-\x9f]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "cp1252"


def _is_utf8(data: bytes) -> bool:
    return data.decode(errors="ignore").encode() == data


def _separator(path: Path, encoding: str) -> str:
    """The one that leaves the most cells readable."""
    with path.open(encoding=encoding, errors="replace") as file:
        lines = [line[:2000] for line in islice(filter(str.strip, _lines(file)), 300)]

    def readable(separator: str) -> int:
        rows = (line.split(separator) for line in lines if separator in line)
        cells = (cell.strip().strip('"') for row in rows for cell in row[:20] if "\t" not in cell.strip())
        return sum(1 if is_number(cell) else 3 * bool(kind_of_time(cell)) for cell in cells)

    return max(SEPARATORS, key=lambda one: (readable(one), sum(one in line for line in lines)))


def _lines(file: io.TextIOBase) -> Iterator[str]:
    while line := file.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(f"a line is longer than the limit of {LONGEST_LINE:,} characters")
        # Joined files have a byte-order mark inside; a logger that lost power leaves zeros.
        yield line.lstrip("\ufeff\0").rstrip("\x1a\0")


def _text_rows(path: Path, encoding: str, separator: str, progress: Progress | None) -> Iterator[Row]:
    size, line = path.stat().st_size, 1
    with path.open("rb") as raw, io.TextIOWrapper(raw, encoding, errors="replace") as file:
        reader = csv.reader(_lines(file), delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                cells: list[Cell] = [cell.strip() for cell in row]
                if reader.line_num > line and any(_holds_rows(cell, separator) for cell in row):
                    raise csv.Error
                if any(cells):
                    yield line, cells
                line = reader.line_num + 1
                if progress and line % 1024 == 0:
                    progress(raw.tell() / size)
        except csv.Error:
            raise InputError(f"line {line}: a quote is not closed, or this is not CSV, TSV or a workbook") from None


def _holds_rows(cell: str, separator: str) -> bool:
    """A heading or a remark may run over several lines, but not over rows of data."""
    pieces = (piece.strip() for line in cell.split("\n")[1:] if separator in line for piece in line.split(separator))
    return any(is_number(piece) or kind_of_time(piece) for piece in pieces)


def _workbook(path: Path, wanted: str | None) -> Iterator[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    _guarded(_check_size, path)
    with path.open("rb") as file:
        book = _guarded(CalamineWorkbook.from_filelike, file)
    sheets = [one for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
    names = [one.name for one in sheets if (one.name == wanted if wanted else one.visible == SheetVisibleEnum.Visible)]
    if wanted and not names:
        raise InputError(f"replay.sheet: there is no sheet {wanted!r}{suggestion(wanted, book.sheet_names)}")
    for name in names:
        sheet = _guarded(book.get_sheet_by_name, name)
        if sheet.start is not None:
            yield Sheet(f"sheet {name!r} of a workbook", partial(_sheet_rows, sheet), name)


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
                if corner := re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', part.read(4096)):
                    width = sum((letter - 64) * 26**place for place, letter in enumerate(corner[1][::-1]))
                    large |= width * int(corner[2]) > MOST_WORKBOOK_CELLS
    if large:
        raise InputError(
            f"the workbook is beyond the limit of {MOST_WORKBOOK_CELLS:,} cells in a sheet, "
            f"or {LARGEST_WORKBOOK // 2**30} GB unpacked; save it as CSV, which has no limit"
        )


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


def text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")
