"""The rows of a web page's tables. Many a historian's "Excel export" is such a page, saved as .xls."""

from collections.abc import Iterable, Iterator
from html.parser import HTMLParser

from supervisor.historian.rows import Cell, Row, refuse_too_wide

WIDEST_SPAN = 1000  # HTML's own limit on colspan


def html_rows(blocks: Iterable[str]) -> Iterator[Row]:
    """Numbered as a spreadsheet would show them. A merged cell's text stands in its first column, in every row."""
    parser = _Tables()
    for block in blocks:
        parser.feed(block)
        yield from parser.take()
    parser.close()
    parser.handle_endtag("table")
    yield from parser.take()


class _Tables(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self._rows: list[Row] = []
        self._count = 0
        self._row: list[Cell] = []
        self._cell: list[str] | None = None
        self._spans = (1, 1)  # of the open cell: columns, rows
        self._hanging: dict[int, tuple[int, Cell]] = {}  # by column: the last row that a cell reaches, and its text

    def take(self) -> list[Row]:
        rows, self._rows = self._rows, []
        return rows

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.handle_endtag(tag)  # end tags are optional
        if tag in ("td", "th"):
            self._cell, self._spans = [], (min(_span(attrs, "colspan"), WIDEST_SPAN), _span(attrs, "rowspan"))
        elif tag == "br":
            self.handle_data(" ")

    def handle_data(self, data: str) -> None:
        if self._cell is not None:
            self._cell.append(data)

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table") and self._cell is not None:
            self._fill_from_above()
            columns, rows = self._spans
            for cell in (" ".join("".join(self._cell).split()), *[""] * (columns - 1)):
                self._hanging[len(self._row)] = (self._count + rows, cell)
                self._row.append(cell)
            self._cell = None
            refuse_too_wide(self._count + 1, self._row)
        if tag in ("tr", "table") and self._row:
            self._fill_from_above()
            self._count += 1
            if any(self._row):
                self._rows.append((self._count, self._row))
            self._row = []

    def _fill_from_above(self) -> None:
        while (above := self._hanging.get(len(self._row))) and above[0] > self._count:
            self._row.append(above[1])


def _span(attributes: list[tuple[str, str | None]], name: str) -> int:
    written = (dict(attributes).get(name) or "").strip()
    return max(int(written), 1) if written.isdecimal() and len(written) < 9 else 1
