"""Seeded properties of the export reader: what was written is read back, and nothing gives a traceback."""

import csv
import io
import math
from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.exports import read_export, workbook

from supervisor.errors import InputError

CELLS = (
    "time", "Date", "Time (s)", "Time (CST)", "feed", "T", "duty", "TC200.MODE", "Quality", "Status", "tag", "value",
    "unit", "feed Quality", "2025-06-17 13:05", "2025-10-26 02:30", "2025-03-30 02:30", "05/06/25", "17.06.2025",
    "1900-01-01 0:00 +14:00", "2199-12-31 24:00", "31 Feb 2025", "13:05", "13.05.00", "PM", "-05:00", "1750165500",
    "45825.5", "20250617", "1e99", "-1e9", "0", "1", "192", "1,234", "1.234", "1.5", "2,5", "nan", "Good", "Bad", "",
    "", '"', "\0",
)  # fmt: skip
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "timezone": st.sampled_from(["Europe/Berlin", "-09:30"]),
        "date_order": st.sampled_from(["day-first", "year-first"]),
        "time_unit": st.just("h"),
        "time_column": st.sampled_from([["1"], ["1", "2"]]),
        "columns": st.sampled_from([{"feed": "2"}, {"feed": "value", "T": "value"}]),
    },
)
HEADINGS = ([], ["time", "feed", "Quality", "T"], ["time", "tag", "value", "Status"], ["Date", "Time", "feed"])
VALID = b"Report\ntime;feed;Quality;T\n17.06.2025 13:05:00;1,5;192;80\n17.06.2025 13:06:00;2,25;0;81\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("exports")


def result_or_error(folder, content, options=None):
    try:
        found = read_export(folder, content, options=options)
    except InputError as error:
        assert all("export.csv" in problem and len(problem) < 2000 for problem in error.problems)
        return
    for label, values in found.values.items():
        recorded = found.export.recorded[label]
        assert 0 < len(values) == recorded.good + recorded.bad
        assert values.count(None) == recorded.bad
        assert all(math.isfinite(value) for value in values if isinstance(value, float))
        times = [datetime.fromisoformat(time) for time in found.times[label]]
        assert times == sorted(times)


@settings(max_examples=400)
@given(
    st.sampled_from(HEADINGS),
    st.lists(st.lists(st.sampled_from(CELLS) | st.text(max_size=4), max_size=5), max_size=6),
    st.sampled_from(",;\t"),
    OPTIONS,
)
def test_any_table_gives_a_result_or_a_clear_error(folder, heading, rows, separator, options):
    result_or_error(folder, "\n".join(map(separator.join, [heading, *rows])), options)


@settings(max_examples=300)
@given(st.booleans(), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=6)), max_size=4))
def test_any_damaged_file_gives_a_result_or_a_clear_error(folder, book, wounds):
    content = workbook(folder / "book", Data=[["time", "feed"], [datetime(2025, 6, 17), 1.5]]) if book else VALID
    for share, length, patch in wounds:
        place = int(share * len(content))
        content = content[:place] + patch + content[place + length :]
    result_or_error(folder, content)


@settings(max_examples=200)
@given(
    start=st.datetimes(datetime(2001, 1, 1), datetime(2040, 1, 1)),
    step=st.sampled_from([1, 60, 3600, 86400]),
    values=st.lists(st.none() | st.floats(-1e7, 1e7).map(lambda value: round(value, 3)), min_size=1, max_size=8),
    spelling=st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d-%b-%y %H:%M:%S"]),
    number=st.sampled_from(["{}", "{:.3f}", "{:,.4f}", "{:.10E}"]),
    comma=st.booleans(),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    long=st.booleans(),
    direction=st.sampled_from([1, -1]),
)
def test_what_was_written_is_read_back_or_refused_with_an_option(
    folder, start, step, values, spelling, number, comma, separator, encoding, long, direction
):
    times = [start.replace(microsecond=0) + timedelta(seconds=step * row) for row in range(len(values))]
    marks = str.maketrans(".,", ",.") if comma else {}
    cells = ["Störung" if value is None else number.format(value).translate(marks) for value in values]
    rows = [[time.strftime(spelling), *["feed"] * long, cell] for time, cell in zip(times, cells, strict=True)]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [["Zeit", *(["Tag", "Wert"] if long else ["feed"])], *rows[::direction]]
    )
    try:
        found = read_export(folder, text.getvalue(), encoding)
    except InputError as error:
        assert "--set replay." in str(error)
        order = "month-first" if spelling.startswith("%m") else "day-first"
        found = read_export(folder, text.getvalue(), encoding, date_order=order, decimal="comma" if comma else "point")
    assert found.values["feed"] == values
    assert found.times["feed"] == [f"{time.isoformat()}Z" for time in times]
