"""Every sheet, column and row has a role or is listed as skipped; what would contradict the reading is noticed."""

import math
import zipfile
from datetime import datetime

import pytest
from support.exports import CHANNELS, read_export, workbook

from supervisor.errors import InputError
from supervisor.historian.columns import read_columns
from supervisor.historian.names import Channel

A, B, C, D = (f"2024-11-20 13:0{minute}:00" for minute in range(4))


def minutes(found):
    return {label: [int(time[14:16]) for time in times] for label, times in found.times.items()}


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("FeedTime,feed,TTime,T", "{0},1,{1},2"),
        ("Zeit FI100,Area1.FI100.PV,Zeit TC200,TC200.PV", "{0},1,{1},2"),
        ("Timestamp (T),Timestamp (feed),feed,T", "{1},{0},1,2"),
        ("Timestamp,feed,level,,Taken,T", "{0},1,7,,{1},2"),
        ("Timestamp,feed,Lab sample time,T", "{0},1,{1},2"),
        ("feed,Time,T,Time", "1,{0},2,{1}"),
        ("Date,Time,feed,Time,T", "2024-11-20,{2},1,{3},2"),
        ("FI100.PV,,TC200.PV,\nNumber of Values:,2,Number of Values:,2", "{0},1,{1},2"),
    ],
)
def test_a_second_column_of_times_times_its_own_values(tmp_path, heading, row):
    rows = (row.format(first, second, first[11:], second[11:]) for first, second in ((A, C), (B, D)))
    found = read_export(tmp_path, "\n".join([heading, *rows]))
    assert (found.values, minutes(found)) == ({"feed": [1, 1], "T": [2, 2]}, {"feed": [0, 1], "T": [2, 3]})


def test_an_analysers_times_may_begin_far_down(tmp_path):
    rows = "".join(f"2024-11-20 14:{minute:02},1,,\n" for minute in range(40))
    found = read_export(tmp_path, f"time,feed,Lab time,T\n{rows}2024-11-20 14:40,1,{C},2\n")
    assert found.times["T"] == ["2024-11-20T13:02:00Z"]


@pytest.mark.parametrize(
    "content",
    [
        f"id,time,feed,T,saved\n1,{A},1,2,{C}\n2,{B},1,2,{D}",
        f"Tag,FI100.PV,,TC200.PV\nText,Feed flow,Worked out,Reactor\n{A},1,7,2\n{B},1,7,2",
    ],
)
def test_what_only_looks_like_pairs_or_a_merged_heading_is_read_plainly(tmp_path, content):
    found = read_export(tmp_path, content)
    assert (found.values, minutes(found)) == ({"feed": [1, 1], "T": [2, 2]}, {"feed": [0, 1], "T": [0, 1]})


def test_a_spreadsheets_days_may_come_in_pairs(tmp_path):
    found = read_export(tmp_path, "FeedTime,feed,TC200Time,T\n45616.25,1,45616.5,2\n")
    assert found.times == {"feed": ["2024-11-20T06:00:00Z"], "T": ["2024-11-20T12:00:00Z"]}


def test_elapsed_times_may_come_in_pairs_too(tmp_path):
    found = read_export(tmp_path, "Time (min),feed,Time (min),T\n0,1,2,2\n1,1,3,2\n")
    assert minutes(found) == {"feed": [0, 1], "T": [2, 3]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (f"Time,feed,Parameter Status,T,Parameter Status\n{A},1,Good,2,Bad\n{B},0,Bad,3,Bad", [1, None, None, None]),
        (f"Time,feed,Health,T,Health\n{A},1,Good,2,Good\n{B},0,Uncertain,3,Good", [1, None, 2, 3]),
        (f"Tag,Time,Value,State\nfeed,{A},1,Good\nfeed,{B},0,Bad\nT,{A},2,Good", [1, None, 2]),
        (f"Time,feed,Quality,pump,Quality,T,Quality\n{A},1,Good,ON,Good,2,Good\n{B},2,Good,OFF,Bad,3,Good",
         [1, 2, 2, 3]),
        (f"Time,feed,T,LI7.PV,LI7.Status\n{A},1,2,5,Good\n{B},2,3,0,Bad", [1, 2, 2, 3]),
        (f"Time,feed,T,LI7,P4\n{A},1,2,Bad,Running\n{B},2,3,Bad,Bad Input", [1, 2, 2, 3]),
    ],
)  # fmt: skip
def test_a_quality_is_known_by_its_words_and_judges_only_its_own_values(tmp_path, content, expected):
    found = read_export(tmp_path, content)
    assert found.values["feed"] + found.values["T"] == expected


@pytest.mark.parametrize(
    "content",
    [
        f",FI100,,TC200,,\nTime,SP,PV,SP,PV,OP\n{A},9,1,7,2,44",
        f",FI100,FI100,TC200,TC200\nTime,SP,PV,SP,PV\n,kg/s,kg/s,degC,degC\n{A},9,1,7,2",
        f",feed,,,T,,,T.SP\nTime,Min,Max,Average,Min,Max,Average,Average\n{A},0,5,1,0,5,2,7",
        f"Time,Tag,Field,Value\n{A},FI100,OP,44\n{A},FI100,PV,1\n{A},TC200,PV,2\n{A},TC200,SP,7",
    ],
)
def test_a_name_may_be_in_two_parts(tmp_path, content):
    assert read_export(tmp_path, content).values == {"feed": [1], "T": [2], "T.setpoint": [7]}


def test_a_heading_in_the_middle_of_its_columns_takes_no_others(tmp_path):
    found = read_export(tmp_path, f",,TC200,,,FI100,\nTime,SP,PV,OP,SP,PV,OP\n{A},7,2,44,9,1,45")
    assert found.values == {"feed": [1], "T": [2]}


@pytest.mark.parametrize(
    "labels", ["AAABBB", "AABBAA", "AABAAB", "123456", ["", "x", "", "", "x", ""], ["on", "off"] * 3]
)
def test_a_shift_a_row_number_or_a_remark_is_no_second_key(tmp_path, labels):
    rows = "".join(f"2024-11-20 13:0{row},feed,{row},{label}\n" for row, label in enumerate(labels))
    assert read_export(tmp_path, "time,tag,value,label\n" + rows).values == {"feed": [0, 1, 2, 3, 4, 5]}


@pytest.mark.parametrize("headings", ["t,T", "t [s],T [degC]"])
def test_a_small_t_beside_a_capital_is_the_time(tmp_path, headings):
    export = read_export(tmp_path, f"{headings},feed\n0,64.5,1\n6000e-2,63,2\n", time_unit="s")
    assert minutes(export) == {"feed": [0, 1], "T": [0, 1]}


@pytest.mark.parametrize("heading", ["T1", "T 2", "Ts"])
def test_a_temperature_is_not_taken_for_a_time(tmp_path, heading):
    daily = read_export(tmp_path, f"Date,{heading},feed\n2024-11-20,64.5,1\n2024-11-21,65.5,2\n")
    assert daily.times["feed"] == ["2024-11-20T00:00:00Z", "2024-11-21T00:00:00Z"]
    assert minutes(read_export(tmp_path, f"{heading},Time,feed\n64.5,0,1\n63,60,2\n", time_unit="s")) == {
        "feed": [0, 1]
    }


@pytest.mark.parametrize(
    ("zero", "per_second"), [(datetime(1, 1, 1), 10**7), (datetime(1904, 1, 1), 1), (datetime(1970, 1, 1), 10**9)]
)
def test_a_count_from_another_start_gives_the_same_moment(tmp_path, zero, per_second):
    count = int((datetime(2024, 11, 20, 13) - zero).total_seconds()) * per_second
    assert read_export(tmp_path, f"Time,feed\n{count},1\n").times["feed"] == ["2024-11-20T13:00:00Z"]


def test_ten_digits_are_an_hour_unless_they_are_said_to_be_seconds(tmp_path):
    content = "Time,feed\n2024112023,1\n2024112100,2\n"
    assert read_export(tmp_path, content).times["feed"] == ["2024-11-20T23:00:00Z", "2024-11-21T00:00:00Z"]
    assert read_export(tmp_path, content, time_unit="s").times["feed"][0].startswith("2034")


def test_the_configured_zone_says_what_its_own_abbreviation_means(tmp_path):
    content = "Time,feed\n2024-11-20 13:00 PST,1\n"
    assert read_export(tmp_path, content, timezone="Asia/Manila").times["feed"] == ["2024-11-20T05:00:00Z"]
    assert read_export(tmp_path, content, timezone="Europe/Berlin").times["feed"] == ["2024-11-20T21:00:00Z"]


def test_the_column_of_tags_is_found_by_a_name_far_down(tmp_path):
    content = "Series;Name;Time;Value\n" + f"level;tank;{A};5\n" * 400 + f"feed;pump;{A};1\n"
    assert read_export(tmp_path, content).values == {"feed": [1]}


@pytest.mark.parametrize(
    "content",
    [
        f"Date Time feed T\n{A} 1.5 80\n{B} -2 81\n",
        f"Time feed [kg/s] T\n{A} 1,5 80\n{B} -2 81\n",
        f'"Time" "Inlet valve" "feed" "T"\n"{A}" "wide open" 1.5 80\n"{B}" "shut" -2 81\n',
        f"Shift report\n\nTime                  level  feed   T\n---- ----\n{A}         1.5    80\n"
        f"{B}   I/O x  -2     81\n(2 rows)\n",
        "NAME       IP_TREND_TIME         IP_TREND_VALUE\n"
        + "".join(f"{tag:10} 20-NOV-24 13:0{m}:00.0 {v:>15}\n" for tag, m, v in
                  [("FI100.PV", 0, 1.5), ("FI100.PV", 1, -2), ("TC200.PV", 0, 80), ("TC200.PV", 1, 81)]),
        f'"feed","T"\n"{A}",1.5,80\n"{B}",-2,81\n',
        f'"time";"feed";"T"\n"1";"{A}";1,5;80\n"2";"{B}";-2;81\n',
        f"<!DOCTYPE html><style>td {{ }}</style><table><tr><th rowspan=2>Time<th colspan=2>feed<th rowspan=2>T"
        f"<tr><th>SP<th>PV<tr><td>{A}<td>9<td><b>1.5</b><td>&nbsp;80</tr><tr><td>{B}</td><td></td><td>&minus;2<td>81",
        f"Time,feed,T\n{A},1.5 kg/s,80 °C\n{B},-2kg/s,81 deg C\n",
        f"Time;feed;T;Se\ufffdal;Presión\n{A};1,5;80;1;1\n{B};-2;81;1;1\n",
    ],
)  # fmt: skip
def test_further_forms_give_the_same_samples(tmp_path, content):
    found = read_export(tmp_path, content)
    assert (found.values, minutes(found)) == ({"feed": [1.5, -2], "T": [80, 81]}, {"feed": [0, 1], "T": [0, 1]})
    assert found.export.read[0].startswith("utf-8")


def test_a_unit_in_a_cell_keeps_its_case(tmp_path):
    found = read_export(tmp_path, f"Time,P\n{A},1 MW\n{B},2 mW\n", channels=[Channel("P", unit="MW")])
    assert found.values == {"P": [1, None]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x09\x04\x06\x00\x00\x00\x10\x00" * 9, "Excel 4"),
        (b"PAR1" + bytes(range(32)) * 9, "neither text nor a workbook"),
        ('<?xml version="1.0"?><Workbook/>', "this is XML"),
        (f"Time feed T\n{A} 1 80\n{B} 81\n{C} 3 82\n", "line 3 has 2 cells where others have 3"),
        (f'Time,feed,note\n{A},1,"{"x" * 200_000}"\n', "line 2: a cell is longer than the limit of 131,072"),
        ("Time,feed" + ",x" * 100_000, "limit of 100,000 columns"),
        ("<table>" + "<td colspan=1000>" * 50_000, "limit of 100,000 columns"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_refusal_names_the_format_or_the_limit_in_printable_words(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read_export(tmp_path, content)
    assert str(caught.value).isprintable()


def test_a_table_may_carry_on_in_the_next_sheet_and_other_sheets_are_listed(tmp_path):
    sheets = {"One": [["time", "feed"], [A, 1], [B, 2]], "Two": [[C, 3], [D, 4]], "Curve": [[0, 1], [5, 2]]}
    found = read_export(tmp_path, workbook(tmp_path / "book", **sheets))
    assert found.values == {"feed": [1, 2, 3, 4]}
    assert "continued by 'Two'" in found.export.read[0]
    assert found.export.skipped == ["sheet 'Curve': found no column of dates and times"]


def test_a_cell_that_is_only_formatted_does_not_count_towards_the_limit(tmp_path):
    workbook(tmp_path / "book", Data=[["time", "feed"], [A, 1]])
    with zipfile.ZipFile(tmp_path / "book") as plain, zipfile.ZipFile(tmp_path / "formatted", "w") as formatted:
        for name in plain.namelist():
            part = plain.read(name).replace(b"<sheetData>", b'<dimension ref="A1:CC1000000"/><sheetData>')
            far = b'<row r="1000000"><c r="CC1000000" s="1"/></row></sheetData>'
            formatted.writestr(name, part.replace(b"</sheetData>", far))
    assert read_export(tmp_path, (tmp_path / "formatted").read_bytes()).values == {"feed": [1]}


def test_every_column_is_accounted_for(tmp_path):
    content = f"time,Saved,feed,Quality,level,level status,note\n{A},{D},1,Good,5,Bad,x\n{B},{D},2,Good,5,Bad,y\n"
    export = read_export(tmp_path, content, channels=CHANNELS[:1], ignore="note").export
    assert export.read[1].startswith("times from 'time'")
    assert export.read[2] == "quality from 'Quality'"
    assert export.skipped == [
        "columns that are not used: 'level'",
        "columns that replay.ignore leaves out: 'note'",
        "columns of times that time nothing that is used: 'Saved'",
        "quality columns that judge nothing that is used: 'level status'",
    ]


def test_named_columns_are_read_without_a_model(tmp_path):
    path = tmp_path / "step.csv"
    path.write_text("t [min];Valve (%);T1;spare\n1;50;Bad;0\n0;40,5;20;0\n")
    record = read_columns(path, ["valve", "T1"])
    valve, temperature = record.columns["valve"], record.columns["T1"]
    assert (valve.times.tolist(), valve.values.tolist(), valve.unit) == ([0, 60], [40.5, 50], "%")
    assert temperature.values.tolist() == pytest.approx([20, math.nan], nan_ok=True)
    assert record.skipped == ["columns that are not used: 'spare'"]
    with pytest.raises(InputError, match=r"(?s)no samples of T2.*replay\.columns\.T2=.*'T1', 'spare'"):
        read_columns(path, ["valve", "T2"])
    path.write_text("t [min];valve\n0;Shutdown\n1;Shutdown\n")
    with pytest.raises(InputError, match=r"no good sample.*'valve' has 'Shutdown'"):
        read_columns(path, ["valve"])
