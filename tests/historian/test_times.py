"""Dates, times and zones in a historian's export."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from support.exports import read_export

from supervisor.errors import InputError

MOMENT = "2025-06-17T13:05:00Z"
BERLIN = "Europe/Berlin"


def column(*times, heading="time"):
    return f"{heading};feed\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    "spelling",
    [
        "2025-06-17T13:05:00Z", "2025-06-17 13:05", "2025-06-17 13:05:00.0000000", "2025-06-17 13:05:00,000",
        "2025/06/17 13:05:00", "2025.06.17 13:05:00", "2025. 06. 17. 13:05", "20250617T130500Z", "20250617 13:05:00",
        "20250617130500", "202506171305", "20250617_130500", "2025-06-17-13.05.00.000000",
        "17/06/2025 13:05", "6/17/2025 1:05:00 PM", "6/17/25 1:05 p.m.", "06-17-2025 13:05", "17.06.2025 13:05:00",
        "17.6.25 13:05", "17.6.2025 13.05.00", "17/06/2025 13h05", "17.06.2025, 13:05 Uhr", "13:05:00 17.06.2025",
        "17-Jun-25 13:05:00", "17-JUN-25 13:05:00.0", "17JUN2025:13:05:00", "17 June 2025 13:05",
        "June 17th, 2025 at 1:05 PM", "Tue Jun 17 13:05:00 2025", "Tue Jun 17 15:05:00 CEST 2025",
        "Tue, 17 Jun 2025 13:05:00 GMT", "Tuesday, June 17, 2025 1:05:00 PM", "17. Juni 2025 13:05",
        "17 juin 2025 13:05", "17 de junio de 2025 13:05", "17-giu-2025 13:05", "Di 17.06.2025 13:05",
        "2025年6月17日 13:05:00", "2025年6月17日 13時05分", "2025/6/17 下午 1:05:00", "2025-06-17 오후 1:05:00",
        "6/17/2025 1:05:00\u202fPM", "2025-06-17 15:05:00+02:00", "2025-06-17 15:05:00 +0200", "2025-06-17 15:05:00+02",
        "2025-06-17T18:35:00+05:30", "2025-06-17 09:05:00-04:00", "2025-06-17 15:05:00 UTC+2",
        "2025-06-17 13:05:00 UTC", "2025-06-17 09:05:00 EDT", "6/17/2025 9:05:00 AM -04:00",
        "2025-06-17T15:05:00+02:00[Europe/Berlin]", "2025-06-17 15:05:00 Europe/Berlin",
        "2025-06-17 15:05:00 +0200 CEST", "Tue Jun 17 2025 15:05:00 GMT+0200 (Central European Summer Time)",
        "1750165500", "1750165500.0", "1750165500000", "1750165500000000", "1750165500000000000", "1.7501655e+09",
        "133946391000000000", "45825.5451388889", "45825,54514", "45825545138,8889",
    ],
)  # fmt: skip
def test_every_usual_spelling_gives_the_same_moment(tmp_path, spelling):
    assert read_export(tmp_path, column(spelling)).times["feed"] == [MOMENT]


def test_midnight_and_noon(tmp_path):
    found = read_export(tmp_path, column("6/17/2025", "6/17/2025 12:30 AM", "6/17/2025 12:30 PM", "6/17/2025 24:00"))
    assert [time[8:16] for time in found.times["feed"]] == ["17T00:00", "17T00:30", "17T12:30", "18T00:00"]


@pytest.mark.parametrize(
    "content",
    [
        "Date,Time,feed\n17/06/2025,13:05:00,1",
        "feed,Time,Date\n1,1:05 PM,6/17/2025",
        "Datum;Uhrzeit;feed\n17.06.2025 00:00:00;13:05;1",
        "Datum;Uhrzeit;feed\n17.06.2025;13.05.00;1",
        "Date,Time,feed\n20250617,13:05:00,1",
        "Date,Time,feed\n45825,0.545138888888889,1",
        "Date,Time,feed\n2025-06-17,2025-06-17 13:05,1",
        "Date,feed,Time\n2025-06-17,1,15:05+02:00",
        "Local time,UTC time,feed\n2025-06-17 15:05,2025-06-17 13:05,1",
        "Time (UTC+02:00),feed\n2025-06-17 15:05,1",
        "Time [Europe/Berlin],feed\n2025-06-17 15:05,1",
        "Time (CET),feed\n2025-06-17 15:05,1",
        "Time,feed\nUTC+2,kg/s\n2025-06-17 15:05,1",
        "Time zone: America/New_York\nTime,feed\n2025-06-17 09:05,1",
        "Time,Time zone,feed\n2025-06-17 15:05,CEST,1",
        "Date,Time,UTC offset,feed\n2025-06-17,15:05,+02:00,1",
        "Date,Time,AM/PM,feed\n2025-06-17,1:05,PM,1",
        "Time,feed,Shift\n2025-06-17 11:05-02:00,1,PM",
        "Time_ms,feed\n1750165500000,1",
        ",feed\n1750165500,1",
    ],
)
def test_a_time_may_be_spread_over_columns_and_headings(tmp_path, content):
    assert read_export(tmp_path, content).times["feed"] == [MOMENT]


def test_a_date_that_reads_two_ways_is_refused_with_the_option_that_settles_it(tmp_path):
    content = column("05/06/2025 08:00", "05/07/2025 08:00")
    with pytest.raises(InputError, match=r"line 2.*5 June 2025 or 6 May 2025.*replay.date_order=day-first"):
        read_export(tmp_path, content)
    assert read_export(tmp_path, content, date_order="day-first").times["feed"][1].startswith("2025-07-05")
    assert read_export(tmp_path, content, date_order="month-first").times["feed"][1].startswith("2025-05-07")


def test_one_date_far_down_the_file_settles_the_order(tmp_path):
    times = [datetime(2025, 6, 1) + timedelta(minutes=20 * row) for row in range(900)]
    for spelling in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d/%m/%y %H:%M"):
        found = read_export(tmp_path, column(*(time.strftime(spelling) for time in times)))
        assert found.times["feed"] == [f"{time.isoformat()}Z" for time in times]


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (["06/06/2025"], "2025-06-06"),
        (["05.06.2025"], "2025-06-05"),
        (["05.06.2025", "05.16.2025"], "2025-05-06"),
        (["06/06/2025", "07/06/2025"], None),
        (["06/06/25", "06/07/25"], None),
        (["25-06-17"], None),
        (["25/06/17", "25/06/18"], None),
    ],
)
def test_an_order_is_assumed_only_where_custom_leaves_no_doubt(tmp_path, dates, expected):
    content = column(*(f"{date} 08:00" for date in dates))
    if expected:
        assert read_export(tmp_path, content).times["feed"][0].startswith(expected)
    else:
        with pytest.raises(InputError, match=r"replay\.date_order="):
            read_export(tmp_path, content)


def test_dates_that_contradict_each_other_or_the_option_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: the date '06/17/2025' cannot be day-first"):
        read_export(tmp_path, column("17/06/2025 08:00", "06/17/2025 08:00"))
    with pytest.raises(InputError, match=r"cannot be month-first, as replay\.date_order says"):
        read_export(tmp_path, column("17/06/2025 08:00"), date_order="month-first")


def test_the_option_gives_the_zone_only_of_times_that_have_none(tmp_path):
    for content in (
        column("2025-06-17 15:05"),
        column("2025-06-17 13:05Z"),
        column("1750165500"),
        column("2025-06-17 13:05", heading="Time (UTC)"),
        column("2025-06-17 15:05", heading="Time (UTC+01:00)"),
        column("2025-06-17 15:05", heading="Time (GMT Standard Time)"),
    ):
        assert read_export(tmp_path, content, timezone=BERLIN).times["feed"] == [MOMENT]


def test_an_abbreviation_with_several_meanings_needs_the_place(tmp_path):
    content = column("2025-11-02 01:30 CDT", "2025-11-02 01:30 CST")
    with pytest.raises(InputError, match=r"'CDT'.*replay\.timezone"):
        read_export(tmp_path, content)
    found = read_export(tmp_path, content, timezone="America/Chicago")
    assert found.times["feed"] == ["2025-11-02T06:30:00Z", "2025-11-02T07:30:00Z"]


def test_elapsed_time_needs_its_unit(tmp_path):
    with pytest.raises(InputError, match=r"replay\.time_unit"):
        read_export(tmp_path, column(0, 1.5))
    expected = ["1970-01-01T00:00:00Z", "1970-01-01T00:01:30Z"]
    assert read_export(tmp_path, column(0, 1.5), time_unit="min").times["feed"] == expected
    assert read_export(tmp_path, column(0, 90, heading="Time (s)")).times["feed"] == expected


def autumn(minutes, zone=BERLIN, start=datetime(2025, 10, 25, 23, tzinfo=UTC), hours=4):
    """(the times in UTC, the same on the local clock)."""
    moments = [start + timedelta(minutes=minute) for minute in range(0, hours * 60, minutes)]
    local = [f"{one.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M}" for one in moments]
    return [f"{one:%Y-%m-%dT%H:%M:%SZ}" for one in moments], local


@pytest.mark.parametrize("minutes", [1, 30, 60])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("shape", ["wide", "by time", "by tag"])
def test_the_repeated_hour_is_told_apart_by_the_order_of_the_rows(tmp_path, minutes, direction, shape):
    true, local = autumn(minutes)
    rows = [(time, tag, value) for value, time in enumerate(local) for tag in ("feed", "T")][::direction]
    if shape == "wide":
        content = "time,feed,T\n" + "".join(f"{time},{value},{value}\n" for time, _, value in rows[::2])
    else:
        rows.sort(key=lambda row: row[1] * (shape == "by tag"))
        content = "time,tag,value\n" + "".join(f"{time},{tag},{value}\n" for time, tag, value in rows)
    found = read_export(tmp_path, content, timezone=BERLIN)
    assert found.times == {"feed": true, "T": true}
    assert found.values["feed"] == found.values["T"] == list(range(len(true)))


@pytest.mark.parametrize(
    ("zone", "start"),
    [("America/New_York", datetime(2025, 11, 2, 4)), ("Australia/Sydney", datetime(2025, 4, 5, 14))],
)
def test_the_repeated_hour_elsewhere_and_without_its_zone(tmp_path, zone, start):
    true, local = autumn(10, zone, start.replace(tzinfo=UTC))
    assert read_export(tmp_path, column(*local), timezone=zone).times["feed"] == true
    for times in (local, local[::-1]):
        with pytest.raises(InputError, match=r"an hour starts over.*replay\.timezone"):
            read_export(tmp_path, column(*times))


def test_a_file_may_begin_or_end_within_the_repeated_hour(tmp_path):
    true, local = autumn(10)
    for part in (slice(0, 9), slice(8, 15), slice(14, None)):
        assert read_export(tmp_path, column(*local[part]), timezone=BERLIN).times["feed"] == true[part]


def test_other_tags_place_a_rare_sample_in_the_repeated_hour(tmp_path):
    true, local = autumn(10)
    rows = [f"{time},feed,1\n" + f"{time},T,2\n" * (slot == 14) for slot, time in enumerate(local)]
    assert read_export(tmp_path, "time,tag,value\n" + "".join(rows), timezone=BERLIN).times["T"] == [true[14]]


def test_a_single_pass_through_the_repeated_hour_is_refused_until_it_is_named(tmp_path):
    content = column("2025-10-26 01:30", "2025-10-26 02:30", "2025-10-26 03:30")
    with pytest.raises(InputError, match=r"line 3.*replay\.repeated_hour=first"):
        read_export(tmp_path, content, timezone=BERLIN)
    for which, expected in (("first", "00:30"), ("second", "01:30")):
        assert read_export(tmp_path, content, timezone=BERLIN, repeated_hour=which).times["feed"][1][11:16] == expected


def test_a_time_that_the_clocks_skipped_shows_that_the_zone_is_wrong(tmp_path):
    with pytest.raises(InputError, match=r"skipped 2025-03-30 02:30.*replay\.timezone=\+01:00"):
        read_export(tmp_path, column("2025-03-30 02:30"), timezone=BERLIN)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["08:00", "08:01"], "no date"),
        (["1,75017E+12", "1,75017E+12"], "rounded"),
        (["2025-06-17"] * 3, "no time of day"),
        (["noon", "evening"], r"replay\.time_column"),
        (["2025-06-17 08:00", *["2025-13-45 08:00"] * 5], "5 rows have a time that cannot be read"),
    ],
)
def test_times_that_cannot_be_used_are_refused(tmp_path, times, message):
    with pytest.raises(InputError, match=message):
        read_export(tmp_path, column(*times))
