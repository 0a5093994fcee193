"""The builder of HTML reports, and the option that names their file."""

import html
from math import nan

import numpy as np
import pytest
from support import run
from support.monitor import MARKUP, figures_in

from supervisor.cli.report_option import writable
from supervisor.errors import InputError
from supervisor.presentation.document import MOST_ROWS, Abnormal, Document, Line, Panel
from supervisor.presentation.plots import MOST_POINTS


def test_markup_stays_text_in_every_kind_of_block():
    document = Document(MARKUP, MARKUP)
    document.heading(MARKUP)
    document.text(Abnormal(MARKUP))
    document.facts([(MARKUP, MARKUP, MARKUP)])
    document.table([MARKUP], [[MARKUP]])
    document.trends([Panel(MARKUP, MARKUP, [Line(MARKUP, [0, 1], [1, 2])], {MARKUP: 2})], MARKUP)
    document.bars([MARKUP], {MARKUP: [1.0]}, MARKUP)
    document.figure([{"x": np.array([MARKUP]), "y": [nan], "text": (MARKUP,)}], {"title": {"text": MARKUP}})
    text = document.html()
    assert "<img src=x" not in text and "<b>\"k'g" not in text
    assert html.unescape(text.partition('<div class="plot">')[0]).count(MARKUP) == 10
    figures = figures_in(text)
    assert len(figures) == 3 and "<" not in str(figures)
    assert html.unescape(figures[0]["data"][0]["name"]) == MARKUP


def test_a_long_line_is_thinned_but_keeps_its_peaks_and_gaps():
    y = np.zeros(100_000)
    y[[12_345, 54_321, 77_777]] = 9, -7, nan
    document = Document("")
    document.trends([Panel("y", "", [Line("y", np.arange(len(y)), y)])])
    (trace,) = document.blocks[0]["figure"]["data"]
    drawn = dict(zip(trace["x"], trace["y"], strict=True))
    assert len(drawn) < 1.1 * MOST_POINTS
    assert [drawn[x] for x in (0, 12_345, 54_321, 77_777, 99_999)] == [0, 9, -7, None, 0]


def test_only_limits_near_the_data_are_drawn():
    document = Document("")
    document.trends([Panel("T", "K", [Line("T", [0, 1], [300, 310])], {"T.max": 315, "T.min": 0})])
    assert [shape["y0"] for shape in document.blocks[0]["figure"]["layout"]["shapes"]] == [315]


def test_it_says_when_rows_are_left_out():
    document = Document("")
    document.table(["n"], ([n] for n in range(MOST_ROWS + 1)))
    assert f"The first {MOST_ROWS} of {MOST_ROWS + 1} rows" in document.html()


def test_a_bad_path_is_refused_with_its_cause(tmp_path):
    (model := tmp_path / "model.py").write_text("precious")
    for path, cause in ((tmp_path, "is a folder"), (tmp_path / "no/r.html", "no folder"), (model, "not an HTML file")):
        with pytest.raises(InputError, match=cause):
            writable(path)
    with pytest.raises(InputError, match="cannot write the report"):
        Document("").write(tmp_path / "no/r.html")
    Document("").write(earlier := tmp_path / "earlier")
    assert writable(earlier) == earlier


def test_simulate_refuses_the_path_before_it_loads_anything(tmp_path):
    done = run("plant-emulator", "simulate", "no-such.toml", "--report", tmp_path, status=2)
    assert "is a folder" in done.stderr
