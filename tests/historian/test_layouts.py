"""The shapes, encodings, numbers and quality codes of historians' exports."""

import gzip
import random
import zipfile
from datetime import datetime, timedelta

import pytest
from support.exports import CHANNELS, read_export, workbook

from supervisor.errors import InputError
from supervisor.historian.names import Channel

A, B, C = (f"2025-06-17 13:0{minute}:00" for minute in range(3))
BOTH = {"feed": [1.5, 2.25], "T": [80, 81]}


def single(*cells, heading="feed", separator=";"):
    start = datetime(2025, 6, 17)
    rows = (f"{start + timedelta(minutes=row)}{separator}{cell}\n" for row, cell in enumerate(cells))
    return f"time{separator}{heading}\n{''.join(rows)}"


@pytest.mark.parametrize(
    "content",
    [
        f"time,feed,T\n{A},1.5,80\n{B},2.25,81\n",
        f"time;feed;T\r\n{A};1,5;80\r\n{B};2,25;81\r\n;;\r\n",
        f"time\tfeed\tT\r{A}\t1,5\t80\r{B}\t2,25\t81",
        f"time | feed | T\n{A} | 1.5 | 80\n{B} | 2.25 | 81\n",
        f'"time", "feed", "T"\n"{A}", "1,5", "80"\n\n"{B}", "2,25", "81"\n',
        f"sep=;\ntime;feed;T;\n{B};2.25;81;\n{A};1.5;80;\n",
        f"T,note,feed,time\n80,ok,1.5,{A}\n81,,2.25,{B}\n",
        f",time,feed,T\n0,{A},1.5,80\n1,{B},2.25,81\n",
        f"Daily report, unit 1\n2025-06-18,by shift B\n\ntime,feed,T\n,kg/s,°C\n{A},1.5,80\n{B},2.25,81\nMean,1.9,80.5",
        f"Start,{A}\nEnd,{B}\nTags,T,feed\n\ntime,feed,T\n{A},1.5,80\n{B},2.25,81\n",
        f"Tag,FI100.PV,TC200.PV\nDescription,Feed flow,Reactor\nUnit,kg/s,degC\nMax,5,120\n{A},1.5,80\n{B},2.25,81\n",
        f'time,"feed\n(kg/s)","T\n(degC)"\n{A},1.5,80\n{B},2.25,81\n',
        f"time,feed,T\n{A},1.5,80\n\ufefftime,feed,T\n{B},2.25,81\n",
        f"time,feed,time,T\n{A},1.5,{A},80\n{B},2.25,{B},81\n",
        f"feed Time;feed ValueY;T Time;T ValueY\n{A};1,5;{A};80\n{B};2,25;{B};81\n",
        f"feed,,T,\nTime,Value,Time,Value\n{A},1.5,{A},80\n{B},2.25,{B},81\n",
        f"time,feed,Modified,T\n{A},1.5,2025-07-01 00:00:01,80\n{B},2.25,2025-07-01 00:00:01,81\n",
        f"time,T,Run time,feed\n{A},80,46000,1.5\n{B},81,46001,2.25\n",
        f"time,T,Sample time,feed\n{A},80,{C},1.5\n{B},81,{C},2.25\n",
        f"Exported,time,feed,T\n{C},{A},1.5,80\n{C},{B},2.25,81\n",
        f"Tag,Timestamp,Value\nfeed,{A},1.5\nT,{A},80\nfeed,{B},2.25\nT,{B},81\n",
        f"Tag,Timestamp,Value\nT,{B},81\nT,{A},80\nfeed,{B},2.25\nFEED ,{A},1.5\n",
        f"Id;Zeit;Messstelle;Einheit;Wert\n1;{A};feed;kg/s;1,5\n2;{A};T;°C;80\n3;{B};feed;kg/s;2,25\n4;{B};T;°C;81\n",
        f"Tags,feed,T\nwhen,what,how much\n{A},feed,1.5\n{A},T,80\n{B},feed,2.25\n{B},T,81\n",
        f"feed,{A},1.5,Good\nT,{A},80,Good\nfeed,{B},2.25,Good\nT,{B},81,Good\n",
        ";Date,Time,Tagname,Value\n06/17/2025,13:00:00,feed,1.5\n06/17/2025,13:00:00,T,80\n"
        "06/17/2025,13:01:00,feed,2.25\n06/17/2025,13:01:00,T,81\n",
    ],
)
def test_every_layout_gives_the_same_samples(tmp_path, content):
    found = read_export(tmp_path, content)
    assert found.values == BOTH
    assert found.times["feed"] == found.times["T"] == ["2025-06-17T13:00:00Z", "2025-06-17T13:01:00Z"]


def test_each_tag_may_have_its_own_times(tmp_path):
    found = read_export(tmp_path, f"time,feed,time,T\n{A},1,{C},80\n{B},2,,\n")
    assert found.values == {"feed": [1, 2], "T": [80]}
    assert found.times["T"] == ["2025-06-17T13:02:00Z"]
    assert not found.export.skipped


def test_a_file_grouped_by_tag_may_begin_with_many_rows_of_another(tmp_path):
    found = read_export(tmp_path, "TagName,DateTime,Value\n" + f"LI7,{A},5\n" * 1000 + f"FI100.PV,{A},1.5\n")
    assert found.values == {"feed": [1.5]}
    assert found.export.skipped == ["tags that are not used: 'LI7'"]


def test_rows_in_no_order_come_out_in_order(tmp_path):
    heading, *rows = single(*range(25_000)).splitlines()
    random.Random(1).shuffle(rows)
    found = read_export(tmp_path, "\n".join([heading, *rows]))
    assert found.values["feed"] == list(range(25_000))
    assert "out of order" in found.export.read[0]


def test_samples_that_share_a_time_keep_the_order_in_which_they_were_taken(tmp_path):
    rows = [f"{A},1", f"{A},2", f"{B},3", f"{B},4"]
    for ordered in (rows, rows[::-1]):
        found = read_export(tmp_path, "\n".join(["time,feed", *ordered]))
        assert found.values["feed"] == [1, 2, 3, 4]
        assert found.export.recorded["feed"].doubled == 2


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Zulauf_Kühler", one) for one in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Zulauf_Kühler", "cp1252"), ("Zulauf_Kühler", "cp850"), ("Przepływ", "cp1250"), ("Расход", "cp1251"),
        ("流量", "gbk"), ("流量", "shift_jis"),
    ],
)  # fmt: skip
def test_a_name_is_found_in_any_usual_encoding(tmp_path, name, encoding):
    assert read_export(tmp_path, single("1,5", heading=name), encoding, [Channel(name)]).values == {name: [1.5]}


def test_any_other_encoding_can_be_named(tmp_path):
    content = single(1, heading="Расход").encode("koi8-r")
    assert read_export(tmp_path, content, channels=[Channel("Расход")], options={"encoding": "koi8-r"}).values


def test_a_legacy_character_far_down_the_file_does_no_harm(tmp_path):
    found = read_export(tmp_path, single(*[1] * 60_000, "Störung"), "cp1252")
    assert found.export.recorded["feed"].faults == {"Störung": 1}


@pytest.mark.parametrize(
    ("heading", "label"),
    [
        ("FEED ", "feed"), ("feed [kg/s]", "feed"), ("Feed (kg/s)", "feed"), ("feed, kg/s", "feed"),
        ("feed in kg/s", "feed"), ("feed_kg_s", "feed"), ("feed\uff08kg/s\uff09", "feed"), ("feed.PV", "feed"),
        ('"nsu=urn:site;s=Area1.FI100.PV"', "feed"), ("Area1.FI100.PV", "feed"), ("fi100.pv", "feed"),
        ("FI100", "feed"), ("FI-100_PV", "feed"), ("\\\\HIST\\Area1.FI100.PV", "feed"), ("FI100.PV.Value", "feed"),
        ("Feed flow (TC200.PV)", "T"), ("TC200.PV Reactor temperature", "T"), ("[default]Plant/TC200/PV", "T"),
        ("FI100.PV (feed flow) [kg/s]", "feed"), ("feed_avg", "feed"), ("T", "T"),
        ("TC200.SP", "T.setpoint"), ("T_SP", "T.setpoint"), ("T (SP)", "T.setpoint"),
        ("T set-point [degC]", "T.setpoint"), ("duty", "duty"), ("duty.SP", "duty"), ('"ns=2;i=77"', "duty"),
        ("t", None), ("duty.PV", None), ("77", None), ("PV", None), ("feed2", None), ("Delta T", None),
        ("feed (max)", None), ("feed total", None), ("Area2.FI100.PV", None), ("FI10.0", None), ("TC200.OP", None),
    ],
)  # fmt: skip
def test_a_column_is_matched_by_name_or_tag_and_never_by_a_near_miss(tmp_path, heading, label):
    found = read_export(tmp_path, f"time;anchor;{heading}\n{A};1;2\n", channels=[*CHANNELS, Channel("anchor")])
    assert found.values == {"anchor": [1]} | ({label: [2]} if label else {})


def test_two_columns_for_one_tag_are_refused_until_one_is_chosen(tmp_path):
    content = f"time,feed,FI100.PV,feed\n{A},1,2,3\n"
    with pytest.raises(InputError, match=r"feed could be any of '2', '4'; choose, as in --set replay\.columns\.feed=2"):
        read_export(tmp_path, content)
    for choice, value in (("FI100.PV", 2), (4, 3)):
        assert read_export(tmp_path, content, columns={"feed": choice}).values == {"feed": [value]}


def test_one_column_serves_two_tags_only_if_they_are_the_same_node(tmp_path):
    same = [Channel("q", node="s=Q1"), Channel("q.setpoint", "setpoint", node="s=Q1")]
    for heading in ("q", "Q1", "q.SP"):
        assert read_export(tmp_path, single(4, heading=heading), channels=same).values == {"q": [4], "q.setpoint": [4]}
    with pytest.raises(InputError, match=r"'ab' could be Ab or aB.*replay\.columns"):
        read_export(tmp_path, single(4, heading="ab"), channels=[Channel("Ab"), Channel("aB")])


def test_settings_name_the_columns_of_any_file(tmp_path):
    assert read_export(tmp_path, f"{A},7,8\n", columns={"T": 3}).values == {"T": [8]}
    assert read_export(tmp_path, f"time,feed,Zulauf\n{A},7,8\n", columns={"feed": "zulauf"}).values == {"feed": [8]}
    content = f"saved,taken,id,raw,scaled\n{C},{A},17,512,1.5\n{C},{A},18,100,0.3\n"
    options = {"time_column": "taken", "tag_column": "id", "columns": {"feed": 17}}
    with pytest.raises(InputError, match=r"'raw', 'scaled'.*replay\.value_column"):
        read_export(tmp_path, content, options=options)
    found = read_export(tmp_path, content, options=options, value_column="scaled")
    assert (found.values, found.times) == ({"feed": [1.5]}, {"feed": ["2025-06-17T13:00:00Z"]})


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1,234", "0,5"], "\t", [1.234, 0.5]),
        (["-1,111,042.5"], "\t", [-1111042.5]),
        (["1,234", "2,345.5"], "\t", [1234, 2345.5]),
        (["1.234", "2.345,5"], ";", [1234, 2345.5]),
        (["1.234", "2.5"], ";", [1.234, 2.5]),
        (["1,234"], ";", [1.234]),
        (["1.234"], ",", [1.234]),
        (['"1,234.5"', "2"], ",", [1234.5, 2]),
        (["1\u00a0234,5", "-4,25E-02", "\u22123", ",5"], ";", [1234.5, -0.0425, -3, 0.5]),
        (["1'234.5", "+2.", "1.5 kg/s"], ";", [1234.5, 2, 1.5]),
    ],
)
def test_the_decimal_mark_is_that_of_the_whole_file(tmp_path, cells, separator, expected):
    content = single(*cells, heading="feed (kg/s)", separator=separator)
    assert read_export(tmp_path, content).values["feed"] == expected


def test_a_decimal_mark_that_nothing_shows_is_refused_until_it_is_named(tmp_path):
    content = single("1,234", "1,250", separator="\t")
    with pytest.raises(InputError, match=r"line 2: '1,234' can be 1234 or 1\.234.*replay\.decimal=comma"):
        read_export(tmp_path, content)
    assert read_export(tmp_path, content, decimal="comma").values["feed"] == [1.234, 1.25]
    assert read_export(tmp_path, content, decimal="point").values["feed"] == [1234, 1250]
    with pytest.raises(InputError, match=r"line 3.*another decimal mark.*replay\.decimal"):
        read_export(tmp_path, single("1,5", "2.5"))


@pytest.mark.parametrize(
    "cell",
    ["Bad Input", "[-10722] PI Timeout", "NaN", "inf", "#N/A", "-", "", "Off", "<0.1", "3.4E+38", "1_0", "2 t/h"],
)
def test_what_is_no_number_is_a_bad_sample(tmp_path, cell):
    assert read_export(tmp_path, single(1.5, cell, 0)).values["feed"] == [1.5, None, 0]


def test_a_number_may_come_with_its_own_unit_and_no_other(tmp_path):
    found = read_export(tmp_path, single("$3.5", "4 $/kg", "5 €", heading="p"), channels=[Channel("p", unit="$/kg")])
    assert found.values["p"] == [3.5, 4, None]


def test_empty_cells_of_a_seldom_sampled_column_are_no_samples(tmp_path):
    content = single("1;80", "2;", ";", "4;", "5;81", heading="feed;T")
    assert read_export(tmp_path, content).values == {"feed": [1, 2, None, 4, 5], "T": [80, 81]}
    assert read_export(tmp_path, content, empty_cells="unchanged").values["feed"] == [1, 2, 4, 5]
    assert read_export(tmp_path, content, empty_cells="bad").values["T"] == [80, None, None, None, 81]


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Quality", "Good", "Bad"), ("Quality", "Good (Non-specific)", "Uncertain"), ("Quality", "192", "0"),
        ("Quality", "192", "64"), ("Quality", "0xC0", "0x18"), ("Quality", "192", "216"), ("Quality", "100", "0"),
        ("Quality", "Good", "GoodLocalOverride"), ("Quality", "Good", "Calibrating"), ("Quality", "262336", "262144"),
        ("StatusCode", "0", "0x80310000"), ("Quality", "0", "2150694912"), ("Status", "0", "-246"),
        ("Status", "", "Comm Fail"), ("Status", "OK", "NOK"), ("Status", "Good", ""),
        ("Validity", "1", "0"), ("Validity", "1,00E+00", "0,0"),
        ("Valid", "TRUE", "FALSE"),
        ("Questionable", "False", "True"), ("Qualität", "Gut", "Schlecht"), ("feed.Quality", "Good", "Bad"),
        ("feed [Quality]", "Good", "Bad"), ("Area1.FI100.PV Quality", "Good", "Bad"),
        ("feed_Q", "192", "0"), ("Quality (FI100.PV)", "Good", "Bad"), ("feedStatus", "Good", "Bad"),
    ],
)  # fmt: skip
def test_a_quality_column_marks_bad_samples(tmp_path, heading, good, bad):
    wide = single(f"1;{good}", f"2;{bad}", f"3;{good}", heading=f"feed;{heading}")
    assert read_export(tmp_path, wide).values == {"feed": [1, None, 3]}
    long = single(f"feed;1;{good}", f"feed;2;{bad}", heading=f"tag;value;{heading}")
    assert read_export(tmp_path, long).values == {"feed": [1, None]}


@pytest.mark.parametrize(
    ("heading", "row", "expected"),
    [
        ("feed;Quality;T;Quality", "1;Good;2;Bad", [1, None]),
        ("Quality;feed;Quality;T", "Bad;1;Good;2", [None, 2]),
        ("feed;T;Quality", "1;2;Bad", [None, None]),
        ("feed;Quality;T", "1;Bad;2", [None, 2]),
        ("feed;T;T status;feed status", "1;2;Bad;Good", [1, None]),
        ("feed;T;pump;pump status", "1;2;3;Bad", [1, 2]),
        ("feed;T;Quality", "1;2;98.5", [1, 2]),
        ("feed;T;Q", "1;2;100", [1, 2]),
        ("feed;T;Q", "1;2;57", [1, 2]),
        ("feed;T;Quality;Row", "1;2;Bad;7", [None, None]),
        ("feed;Unit;Good;Questionable;T;Unit;Good;Questionable", "1;kg/s;True;True;2;C;True;False", [None, 2]),
        ("feed;;T;\n;Value;Quality;Value;Quality", "1;Good;2;Bad", [1, None]),
    ],
)
def test_a_quality_column_belongs_to_its_own_values(tmp_path, heading, row, expected):
    found = read_export(tmp_path, single(row, heading=heading))
    assert found.values["feed"] + found.values["T"] == expected


def test_quality_codes_that_historians_use_in_opposite_ways_are_refused_until_named(tmp_path):
    content = single("1;0", "2;1", heading="feed;Quality")
    with pytest.raises(InputError, match=r"'Quality' has the quality '0', '1'.*replay\.good_quality"):
        read_export(tmp_path, content)
    assert read_export(tmp_path, content, good_quality=0).values["feed"] == [1, None]
    assert read_export(tmp_path, content, good_quality=[1]).values["feed"] == [None, 2]


def test_a_loops_mode_may_be_a_word(tmp_path):
    found = read_export(tmp_path, single("1;CAS", "1;AUTO", "1;I/O Timeout", heading="feed;TC200.MODE"))
    assert found.values["T.remote"] == ["CAS", "AUTO", None]


def test_a_damaged_first_row_is_not_taken_for_a_heading(tmp_path):
    found = read_export(tmp_path, f"time,feed\n2025-06-31 00:00,9\n{A},1\n")
    assert found.export.skipped == ["1 row with a time that cannot be read (line 2: '2025-06-31 00:00 | 9')"]


def test_it_says_what_it_skipped(tmp_path):
    content = single(*["1;2"] * 30, heading="feed;level") + f"2025-06-31 00:00;1;2\n{C};Bad;comm;2\nTotal;30;60\n"
    assert read_export(tmp_path, content).export.skipped == [
        "1 row with a time that cannot be read (line 32: '2025-06-31 00:00 | 1 | 2')",
        f"1 row with more cells than headings (line 33: '{C} | Bad | comm | 2')",
        "1 row with no time (line 34: 'Total | 30 | 60')",
        "columns that are not used: 'level'",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,feed\n", "no rows of data"),
        ("Printed 17.06.2025,\ntime,feed\n", "no column of dates and times"),
        (f"time,feed\n{A},\n{B},\n", "no samples under 'feed'"),
        (f"time,flow\n{A},1\n", r"no column matches a measurement. The file has 'flow'.*replay\.columns\.feed=flow"),
        (f"time,tag,value\n{A},flow,1\n", "no tag matches a measurement"),
        (f"time,duty\n{A},1\n", "no column matches a measurement"),
        (f"time,feed\n{A},1,5\n{B},2,25\n", "line 2 has more numbers than there are headings"),
        (f'time,feed,note\n{A},1,"6 inch\n{B},2,\n{C},3,\n', "line 2: a quote is not closed"),
        (f"time,feed,T\n{A},1,80\ntime,T,feed\n{B},81,2\n", "line 3: a second table"),
        (f"time,feed\n{A},1\n\ntime,level\n{A},81\n", "line 4: a second table"),
        (f"time,tag,value\n{A},feed,1\n{A},FI100.PV,2\n{A},feed.PV,2\n{B},Area1.FI100.PV,3", "could be any of"),
        ("x" * 3_000_000, "longer than the limit"),
        (gzip.compress(b"time,feed", mtime=0), "compressed"),
        (b"PK\x03\x04 and no more", "no workbook"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_cannot_be_read_safely_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_export(tmp_path, content)


def test_a_workbook_is_read_from_the_sheet_that_has_the_data(tmp_path):
    times = [datetime(2025, 6, 17, 23, 59), datetime(2025, 6, 18), datetime(2025, 6, 18, 0, 0, 7)]
    rows = [[], [None, "Export"], [None, "Time", "feed [kg/s]", "T"]]
    rows += [[None, *row] for row in zip(times, [1.234, "#N/A", 0.0], ["80,5", "Bad", 82], strict=True)]
    found = read_export(tmp_path, workbook(tmp_path / "book", Cover=[["Reactor 1"], ["By", "shift B"]], Data=rows))
    assert found.values == {"feed": [1.234, None, 0], "T": [80.5, None, 82]}
    assert found.times["feed"] == [f"{time.isoformat()}Z" for time in times]


def test_a_workbook_may_split_date_and_time(tmp_path):
    rows = [["Date", "Time", "feed"], [datetime(2025, 6, 17), datetime(1899, 12, 30, 13, 5), 2]]
    assert read_export(tmp_path, workbook(tmp_path / "book", Data=rows)).times["feed"] == ["2025-06-17T13:05:00Z"]


def test_a_workbook_whose_dates_a_spreadsheet_has_half_converted_is_refused(tmp_path):
    rows = [["Time", "feed"], [datetime(2025, 12, 6, 23), 1], ["13/06/2025 00:00", 2]]
    with pytest.raises(InputError, match="swapped their day and month"):
        read_export(tmp_path, workbook(tmp_path / "book", Data=rows))


def test_a_sheet_too_large_to_hold_is_refused_before_it_is_loaded(tmp_path):
    workbook(tmp_path / "book", Data=[["time", "feed"], [A, 1]])
    with zipfile.ZipFile(tmp_path / "book", "a") as archive:
        archive.writestr("xl/worksheets/sheet2.xml", '<worksheet><c r="XFD1048576"><v>1</v></c></worksheet>')
    with pytest.raises(InputError, match="limit of 50,000,000 cells"):
        read_export(tmp_path, (tmp_path / "book").read_bytes())


def test_two_sheets_with_data_are_refused_until_one_is_chosen(tmp_path):
    content = workbook(tmp_path / "book", May=[["time", "feed"], [A, 1]], June=[["time", "feed"], [A, 2]])
    with pytest.raises(InputError, match=r"'May', 'June'.*replay\.sheet"):
        read_export(tmp_path, content)
    assert read_export(tmp_path, content, sheet="June").values == {"feed": [2]}
    with pytest.raises(InputError, match="did you mean 'June'"):
        read_export(tmp_path, content, sheet="Jun")
