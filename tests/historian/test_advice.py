"""Each `--set` that a refusal advises works when it is pasted into a shell, and gives what the message says."""

import pytest
from support.exports import advised, read_export, workbook

from supervisor.errors import InputError
from supervisor.historian.names import Channel

A, B, C, D = (f"2024-11-20 13:0{minute}:00" for minute in range(4))
LATE = "".join(f"2024-11-19 {hour:02}:{minute},1,\n" for hour in range(20) for minute in (10, 40))
SELDOM = "".join(f"{A[:15]}{m},feed,{m},A\n" + f"{A[:15]}{m}:20,feed,99,B\n" * (m % 2) for m in range(8))
AUTUMN = "time,feed\n" + "".join(
    f"2024-10-27 {time},{n}\n" for n, time in enumerate(["02:10", "02:40", "02:10", "03:10"])
)

# The file, the options already given, and for each piece of advice the feed's values, or its first time.
CASES = {
    "date order": ("time,feed\n05/06/2024,1\n", {}, ["2024-06-05T00", "2024-05-06T00"]),
    "decimal mark": (f"time\tfeed\n{A}\t1,234\n", {}, [[1234], [1.234]]),
    "two decimal marks": (f"time;feed\n{A};1,5\n{B};2.5\n", {}, [[None, 2.5], [1.5, None]]),
    "elapsed time": ("time,feed\n60,1\n", {}, ["1970-01-01T00:01"]),
    "the future": ("time,feed\n72000,1\n", {}, ["1970-01-01T20:00"]),
    "abbreviation": (f"time,feed\n{A} CST,1\n", {}, ["2024-11-20T19:00"]),
    "another abbreviation": (f"time,feed\n{A} IST,1\n", {}, ["2024-11-20T07:30"]),
    "an hour starts over": (AUTUMN, {}, ["2024-10-27T00:10"]),
    "a skipped hour": ("time,feed\n2024-03-31 02:30,1\n", {"timezone": "Europe/Berlin"}, ["2024-03-31T01:30"]),
    "a repeated hour": ("time,feed\n2024-10-27 02:30,1\n", {"timezone": "Europe/Berlin"},
                        ["2024-10-27T00:30", "2024-10-27T01:30"]),
    "quality codes": (f"time,feed,Quality\n{A},1,0\n{B},2,1\n", {}, [[1, None], [None, 2]]),
    "quality words": (f"time,feed,Quality\n{A},1,it's $5\n", {}, [[1]]),
    "two columns": (f"time,feed,feed\n{A},1,2\n", {}, [[1]]),
    "no match": (f"time,Joe's \"flow\" = F\\1\n{A},1\n", {}, [[1]]),
    "no match, a heading like a number": (f"time,1.50\n{A},1\n", {}, [[1]]),
    "no match, unknown parts": (f",FI100,\ntime,Left,Right\n{A},1,2\n", {}, [[1]]),
    "no tag matches": (f"time,tag,value\n{A},true,1\n", {}, [[1]]),
    "value column": (f"time,tag,raw value,scaled\n{A},feed,1,2\n", {}, [[1]]),
    "sheets": ({"2024-11-20": [["time", "feed"], [A, 1]], "B": [["time", "feed"], [B, 2]]}, {}, [[1]]),
    "a sheet of other tags": ({"A": [["time", "feed"], [A, 1], [B, 2]], "B": [[A, 7], [B, 8]]}, {}, [[1, 2]]),
    "a second time": (f"time,T,Modified,feed\n{A},1,{C},2\n{B},1,{D},2\n", {},
                      ["2024-11-20T13:02", "2024-11-20T13:00"]),
    "a heading short": (f"level;feed\n{A};1;2\n", {}, [[2], [1]]),
    "whose quality": (f"time,T,feed,Analyser\n{A},5,1,Good\n{B},5,2,Bad\n", {}, [[1, None], [1, 2]]),
    "bad, far down": (f"time,feed,\n{LATE}{A},0,Bad\n", {}, [[1] * 40 + [None], [1] * 40 + [0]]),
    "codes, no heading": (f"time,tag,value,x\n{A},feed,1,192\n{B},feed,0,24\n", {}, [[1, None], [1, 0]]),
    "beside an ignored column": (f"time,feed,a,b\n{A},1,Bad,Bad\n{B},2,,\n", {"ignore": ["a"]}, [[None, 2], [1, 2]]),
    "a key, grouped": (f"time,tag,value,line\n{A},feed,1,A\n{D},feed,2,A\n{B},feed,7,B\n{C},feed,8,B\n", {},
                       [[1, 2], [1, 7, 8, 2]]),
    "a key, in turns": (f"time,tag,value,unit no.\n{A},feed,1,1\n{B},feed,7,2\n{C},feed,2,1\n{D},feed,8,2\n", {},
                        [[1, 2], [1, 7, 2, 8]]),
    "a key, seldom": (f"time,tag,value,line\n{SELDOM}", {}, [[*range(8)], [0, 1, 99, 2, 3, 99, 4, 5, 99, 6, 7, 99]]),
    "a key, a column per tag": (f"time,line,feed\n{A},1,1\n{A},2,7\n{B},1,2\n{B},2,8\n", {}, [[1, 2], [1, 7, 2, 8]]),
}  # fmt: skip


@pytest.mark.parametrize(("content", "options", "expected"), CASES.values(), ids=CASES)
def test_the_advice_of_a_refusal_works(tmp_path, content, options, expected):
    if isinstance(content, dict):
        content = workbook(tmp_path / "book", **content)
    with pytest.raises(InputError) as caught:
        read_export(tmp_path, content, options=options)
    for choice, result in zip(advised(caught.value, options), expected, strict=True):
        found = read_export(tmp_path, content, options=choice)
        assert found.times["feed"][0].startswith(result) if isinstance(result, str) else found.values["feed"] == result


def test_the_advice_on_a_column_that_two_tags_could_have_works(tmp_path):
    content, channels = f"time,ab\n{A},1\n", [Channel("Ab"), Channel("a.B")]
    with pytest.raises(InputError) as caught:
        read_export(tmp_path, content, channels=channels)
    (choice,) = advised(caught.value)
    assert read_export(tmp_path, content, channels=channels, options=choice).values == {"a.B": [1]}


def test_the_advice_to_name_the_column_of_times_works(tmp_path):
    content = "step,feed\n0,1\n60,2\n"
    with pytest.raises(InputError) as caught:
        read_export(tmp_path, content, time_unit="s")
    (choice,) = advised(str(caught.value).replace("HEADING", "step"), {"time_unit": "s"})
    assert read_export(tmp_path, content, options=choice).values == {"feed": [1, 2]}
