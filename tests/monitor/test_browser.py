"""The page and the reports, in Chromium."""

import re

import pytest
from support import Process, command, run, run_json, unit, wait_for
from support.monitor import MARKUP, TANK, TANK_SETTINGS, browser_page, rehearse

pytestmark = pytest.mark.peers

DRAWN = "[...document.querySelectorAll('.plot')].every(plot => plot.querySelector('.trace'))"


def shows_markup_as_text(page):
    page.locator(".plot .annotation-text", has_text=MARKUP).first.wait_for()
    page.locator("td", has_text=MARKUP).first.wait_for()
    return page.evaluate(DRAWN) and not page.locator("main img, main b, .plot tspan[style*=bold]").count()


def test_the_page_follows_a_demo_and_shows_its_hold(tmp_path):
    story = (
        "--set=emulator.scenarios.step.changes=[{at=200, name='d', to=4}]",
        "--set=emulator.scenarios.step.faults=[{fault='bad', name='d', at=900}]",
        "--set=supervisor.shed_after=1e6",
    )
    arguments = command(
        "rto-supervisor", "demo", unit(tmp_path, TANK, TANK_SETTINGS), "--speed=30", "--until=9000", *story
    )
    with browser_page() as page, Process(arguments) as demo:
        page.goto(wait_for(lambda: re.search(r"http://\S+", "".join(demo.noise)), demo.tail)[0])
        page.locator("#top dd", has_text="active").wait_for()
        page.locator("#top p", has_text="at the optimum, limited by u.max").wait_for()
        assert page.locator("#left tr", has_text="u.max").first.locator("td").nth(3).inner_text() == "1"
        assert shows_markup_as_text(page) and page.title() == MARKUP
        assert not page.locator("#top dd .abnormal").count()

        page.locator("#top dd .abnormal", has_text="holding").wait_for()
        page.locator("#top p .abnormal", has_text="d has the quality Bad").wait_for()
        page.locator("#left td", has_text="input_bad").first.wait_for()
        trend = page.evaluate("document.querySelector('.plot').data[1].y")
        assert (trend[0], trend[-1]) == pytest.approx((2, 3.5))

        assert demo.stop() == 130
        page.locator("#lost", has_text="No answer from the daemon").wait_for()


def test_the_report_of_a_period_draws_offline(tmp_path):
    config = unit(tmp_path, TANK, TANK_SETTINGS)
    rehearse(config, tmp_path / "state", "emulator.scenarios.step.changes=[{at=200, name='d', to=4}]")
    run("rto-supervisor", "report", config, cwd=tmp_path)
    with browser_page() as page:
        page.goto((tmp_path / "report.html").as_uri())
        assert shows_markup_as_text(page)
        assert page.locator(".plot").count() == 2


def test_the_report_of_a_simulation_draws_the_strategies_side_by_side(tmp_path):
    path = tmp_path / "simulation.html"
    results = run_json("plant-emulator", "simulate", unit(tmp_path, TANK, TANK_SETTINGS), "--report", path)["results"]
    with browser_page() as page:
        page.goto(path.as_uri())
        assert shows_markup_as_text(page)
        assert page.locator(".plot").first.locator(".legendtext").all_text_contents() == ["none", "rte"]
        gained = page.evaluate("document.querySelector('.plot').data.at(-1).y.at(-1)")
    mean = results["rte"]["mean_objective"] - results["none"]["mean_objective"]
    assert gained == pytest.approx(mean * 3000 / 60, rel=0.01)
