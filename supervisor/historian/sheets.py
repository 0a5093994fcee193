"""Tell what kind of file an export is, and turn it into numbered rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from supervisor.errors import InputError
from supervisor.historian import spaced
from supervisor.historian.html_table import html_rows
from supervisor.historian.numbers import is_number
from supervisor.historian.rows import Cell, Progress, Row, Sheet, refuse_too_wide
from supervisor.historian.stamps import kind_of_time
from supervisor.historian.workbook import workbook_sheets
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.settings.text import unicode_encoding

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
LONGEST_LINE = 2**21  # characters
OLD_EXCEL_MARKS = (b"\x09\x00\x04\x00", b"\x09\x02\x06\x00", b"\x09\x04\x06\x00")
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
PACKED_MARKS = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")
CODE_PAGES = (
    "utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp866", "mac_roman",
    "cp932", "gb18030", "cp949", "cp950",
)  # fmt: skip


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
        yield from workbook_sheets(path, options.sheet)
        return
    if start.startswith(OLD_EXCEL_MARKS):
        raise InputError("this is a sheet of Excel 4 or older, which is not read; save it as xlsx or CSV")
    encoding = unicode_encoding(start)
    if encoding == "utf-8":  # nothing marks the file
        encoding = options.encoding or _code_page(path, names)
    yield _text_sheet(path, encoding, start.decode(encoding, errors="replace"))


def _text_sheet(path: Path, encoding: str, start: str) -> Sheet:
    name = encoding.removesuffix("-sig")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > max(len(start) / 50, 2):
        raise InputError("this is neither text nor a workbook; export it as CSV or xlsx")
    if re.match(r"\s*<(?:[!?]|html|head|meta|body|style|table|div)", start, re.IGNORECASE):
        if start.lstrip().startswith("<?xml") and "<html" not in start.lower():
            raise InputError("this is XML, which is not read; if a spreadsheet opens it, save it as xlsx or CSV")
        return Sheet(f"{name} HTML", partial(_text_rows, path, encoding, _html_rows))
    with path.open(encoding=encoding, errors="replace") as file:
        lines = [line[:2000] for line in islice(filter(str.strip, _lines(file)), 300)]
    separator = _separator(lines)
    # Spaces stand in every kind of file, so they separate only where next to no line is a row without them.
    rows = sum(spaced.is_data([cell.strip(' "\n') for cell in line.split(separator)[:20]]) for line in lines)
    other = separator != "," and 2 * sum(separator in line for line in lines) > len(lines)
    if (
        not other
        and 10 * rows < len(lines)
        and 10 * rows < sum(spaced.is_data(spaced.cells_of(line)) for line in lines)
    ):
        split = partial(_spaced_rows, spaced.usual_width(lines))
        return Sheet(f"{name} text separated by spaces", partial(_text_rows, path, encoding, split), separator=" ")
    form = f"{name} text separated by {SEPARATORS[separator]}"
    return Sheet(form, partial(_text_rows, path, encoding, partial(_csv_rows, separator)), separator=separator)


def _code_page(path: Path, names: Collection[str]) -> str:
    """Digits are alike in all code pages, so a wrong guess can hide a name but never change a value."""
    words: dict[bytes, None] = {}
    with path.open("rb") as file:
        while len(words) < 2000 and (block := file.read(2**20) + file.readline(LONGEST_LINE)):
            if not block.isascii():
                words |= dict.fromkeys(word for word in re.split(rb"[\t\r\n;,]", block) if not word.isascii())
    sample = b"\n".join(words)[: 2**18]
    if _is_utf8(sample):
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
    """The sample may end in the middle of a character."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, final=len(data) < 2**18)
    except UnicodeDecodeError:
        return False
    return True


def _separator(lines: list[str]) -> str:
    """The one that leaves the most cells readable."""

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


def _text_rows(
    path: Path, encoding: str, split: Callable[[io.TextIOBase], Iterator[Row]], progress: Progress | None
) -> Iterator[Row]:
    size = path.stat().st_size
    with path.open("rb") as raw, io.TextIOWrapper(raw, encoding, errors="replace") as file:
        for line, cells in split(file):
            refuse_too_wide(line, cells)
            yield line, cells
            if progress and line % 1024 == 0:
                progress(raw.tell() / size)


def _html_rows(file: io.TextIOBase) -> Iterator[Row]:
    return html_rows(iter(partial(file.read, 2**16), ""))


def _spaced_rows(width: int, file: io.TextIOBase) -> Iterator[Row]:
    return spaced.spaced_rows(_lines(file), width)


def _csv_rows(separator: str, file: io.TextIOBase) -> Iterator[Row]:
    reader, line = csv.reader(_lines(file), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            cells: list[Cell] = [cell.strip() for cell in row]
            if reader.line_num > line and any(_holds_rows(cell, separator) for cell in row):
                raise csv.Error
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if "limit" not in str(error):
            raise InputError(f"line {line}: a quote is not closed, or this is not CSV, TSV or a workbook") from None
        cause = "a quote is not closed, or " * (reader.line_num > line)
        limit = csv.field_size_limit()
        raise InputError(f"line {line}: {cause}a cell is longer than the limit of {limit:,} characters") from None


def _holds_rows(cell: str, separator: str) -> bool:
    """A heading or a remark may run over several lines, but not over rows of data."""
    pieces = (piece.strip() for line in cell.split("\n")[1:] if separator in line for piece in line.split(separator))
    return any(is_number(piece) or kind_of_time(piece) for piece in pieces)
