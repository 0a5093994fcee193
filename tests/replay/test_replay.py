"""The cycle over recorded data, on a model whose optimum is known in closed form: u = d, for a profit of zero."""

import tracemalloc
from datetime import datetime, timedelta

import pytest
from support import run, run_json, simulate, unit

from supervisor.errors import InputError
from supervisor.historian.reader import read
from supervisor.replay import result as replay_result
from supervisor.replay import tags
from supervisor.replay.run import replay
from supervisor.reports.replay_text import ReplayText
from supervisor.settings.load import load

MODEL = """
m = Model("mixer", time_unit="s")
d = m.disturbance("d", 5.0, unit="kg/s")
e = m.disturbance("e", 0.0)
u = m.input("u", 4.0, min=0, max=10, unit="kg/s")
v = m.input("v", 1.0, min=0, max=10)
x = m.state("x", 4.0, unit="<b>'m'</b>")
m.derivative(x, (u - x) / 20)
m.maximize(-((x - d) ** 2) - (v - 2 - e) ** 2, unit="$/s")
"""
SETTINGS = """
[supervisor]
period = 10
[measurements]
d = {}
e = {}
x = { critical = false }
[setpoints]
u = { max_step = 0.25 }
v = { max_step = 0.25 }
"""
START = datetime(2025, 6, 17)


@pytest.fixture
def config(tmp_path):
    return unit(tmp_path, MODEL, SETTINGS)


def export(config, heading, rows, every=60):
    """Rows are cells, `every` so many seconds; or a mapping from seconds to cells."""
    timed = rows if isinstance(rows, dict) else {row * every: cells for row, cells in enumerate(rows)}
    path = config.with_name("export.csv")
    lines = (f"{START + timedelta(seconds=seconds)},{cells}\n" for seconds, cells in timed.items())
    path.write_text(f"time,{heading}\n{''.join(lines)}", encoding="utf-8")
    return path


def replayed(config, path, *overrides):
    """(the account, each cycle's decision)."""
    setup, decisions = load(config, overrides), []
    with read(path, tags.wanted(setup), setup.settings.replay) as data:
        return ReplayText(setup, data, replay(setup, data, decisions.append)), decisions


def held(decisions):
    return [decision.time for decision in decisions if decision.cause]


def test_absent_set_points_start_at_the_optimum_and_follow_the_advice_in_either_mode(config):
    path = export(config, "d", [5, 7, 7, 7])
    results = [replayed(config, path, f"supervisor.mode={mode}") for mode in ("advisory", "closed-loop")]
    account, decisions = results[0]
    expected = [5] * 7 + [5.25, 5.5, 5.75, 6, 6.25, 6.5, 6.75] + [7] * 5
    assert [one.loops["u"].value for one in decisions] == pytest.approx(expected, abs=1e-5)
    assert account.as_json() == results[1][0].as_json()
    assert account.as_json()["setpoints"] == pytest.approx({"u": 7, "v": 2}, abs=1e-5)
    gains = [4 - (7 - min(5.25 + 0.25 * cycle, 7)) ** 2 for cycle in range(13)]
    assert account.result.mean_gain == pytest.approx(sum(gains) / 19, abs=1e-4)


def test_recorded_set_points_are_where_each_move_starts(config):
    account, decisions = replayed(config, export(config, "d,u,v", ["7,4,2"] * 3 + ["7,3,2"]))
    result = account.as_json()
    assert not held(decisions)
    assert result["setpoints"] == pytest.approx({"u": 3.25, "v": 2}, abs=1e-5)
    assert result["target"] == pytest.approx({"u": 7, "v": 2}, abs=1e-5)
    assert result["mean_gain"] == pytest.approx((18 * 9 + 16) / 19, abs=1e-4)


def test_one_set_point_may_be_recorded_while_another_follows(config):
    account, _ = replayed(config, export(config, "d,e,u", ["7,1,4"] * 3))
    assert account.as_json()["setpoints"] == pytest.approx({"u": 4.25, "v": 3}, abs=1e-5)


def test_a_bad_sample_holds_and_no_hold_sheds_for_good(config):
    account, decisions = replayed(config, export(config, "d", [5, *["I/O Timeout"] * 10, 6, 6]))
    assert held(decisions) == list(range(60, 660, 10))
    assert not any(decision.writes for decision in decisions[:66])
    assert account.as_json()["setpoints"]["u"] == pytest.approx(6, abs=1e-5)
    assert account.as_json()["hold_reasons"] == {"d has the quality 'I/O Timeout'": 60}
    assert account.result.sheds == 1


def test_a_bad_sample_of_a_measurement_that_is_not_critical_holds_nothing(config):
    assert not held(replayed(config, export(config, "d,x", ["5,5", "5,Bad", "5,5"]))[1])


def test_what_the_file_lacks_is_reported_and_holds_nothing(config):
    loop = [f"setpoints.u.{role}=s=u.{role}" for role in ("remote", "manual", "low_limit", "windup_high")]
    account, decisions = replayed(config, export(config, "x", [5, 5]), *loop, "handshake.pulse=s=pulse")
    assert not held(decisions)
    assert account.as_json()["missing"] == ["d", "e", "u", "u.remote", "u.manual", "u.low_limit", "u.windup_high", "v"]
    assert "the critical d, e" in account.warnings[0]
    assert "x came from set-points that the file lacks" in account.warnings[1]


def test_a_signal_is_read_like_a_measurement_and_has_its_configured_value_if_absent(config):
    signal = ["signals.grade.value=2", "signals.grade.scale=4", "signals.grade.frozen_after=5"]
    assert {one.measured["grade"] for one in replayed(config, export(config, "d", [5, 5]), *signal)[1]} == {2}
    assert replayed(config, export(config, "d,Grade", ["5,TRUE"]), *signal)[1][0].measured["grade"] == 4


@pytest.mark.parametrize(("example", "columns"), [("williams-otto", 7), ("evaporator", 9), ("evaporator", 11)])
def test_the_record_of_a_closed_loop_gets_the_very_moves_that_were_made(tmp_path, example, columns):
    """With all the columns, the set-points are in the file too. Nothing then says when in a cycle they moved."""
    recorded = list(load(example).settings.recorded_tags().items())[:columns]
    rows, made = {}, []

    def watch(dcs, decision):
        values = {f"setpoint:{name}": loop.value for name, loop in decision.loops.items()}
        rows[decision.time] = ",".join(repr(values.get(tag.key) or dcs.read(tag.key).value) for _, tag in recorded)
        made.append({write.name: write.value for write in decision.writes})

    simulate(example, until=100 * load(example).period, watch=watch)
    path = export(tmp_path / "unit.toml", ",".join(f'"{tag.node}"' for _, tag in recorded), rows)
    advised = [decision.proposal.moves for decision in replayed(example, path)[1]]
    assert sum(map(bool, made)) > 10
    assert advised == [pytest.approx(moves, rel=1e-2 if columns == 11 else 1e-9) for moves in made]


def test_a_loops_recorded_mode_and_limits_bind_the_advice(config):
    loop = ["setpoints.u.remote=s=FC1.MODE", 'setpoints.u.remote_when=["RCAS"]', "setpoints.u.high_limit=s=FC1.HI"]
    path = export(config, "d,FC1.MODE,FC1.HI", ["7,AUTO,6", "7,RCAS,6", "7,RCAS,6"])
    account, decisions = replayed(config, path, *loop)
    assert min(one.time for one in decisions if one.writes) == 60
    assert account.as_json()["setpoints"]["u"] == pytest.approx(6)
    assert "u.max" in account.result.active


def test_the_file_holds_what_the_tags_hold(config):
    scales = ["measurements.d.scale=0.01", "measurements.d.offset=1", "setpoints.u.scale=-2", "setpoints.v.offset=30"]
    account, _ = replayed(config, export(config, "d,e,u", ["600,1,-2"] * 3), *scales)
    assert account.as_json()["setpoints"] == pytest.approx({"u": 4.25, "v": 3}, abs=1e-5)
    assert account.as_json()["target"]["u"] == pytest.approx(7, abs=1e-5)


@pytest.mark.parametrize(
    ("heading", "scale", "warning"),
    [("d [t/h]", 1, "nothing was converted"), ("d [kg/s]", 2, "already"), ("d [t/h]", 2, ""), ("d (KG/S)", 1, "")],
)
def test_a_unit_that_does_not_fit_the_scale_is_pointed_out(config, heading, scale, warning):
    account, _ = replayed(config, export(config, f"{heading},e", ["3,0"]), f"measurements.d.scale={scale}")
    assert [warning in one for one in account.warnings] == [True] * bool(warning)


def test_a_cycle_sees_the_newest_sample_and_never_a_later_one(config):
    _, decisions = replayed(config, export(config, "d", [5 + second / 100 for second in range(26)], every=1))
    assert [(one.time, one.measured["d"]) for one in decisions] == [(0, 5), (10, 5.1), (20, 5.2), (30, 5.25)]


def test_checks_allow_for_slow_samples_but_still_catch_faults(config):
    checks = ["measurements.d.max_age=15", "measurements.d.frozen_after=30", "measurements.d.max_jump=0.1"]
    assert not held(replayed(config, export(config, "d", [5, 5.5, 6, 5.5, 5]), *checks)[1])
    for rows, word in (([5, 5.5, 9, 5.5, 5], "jumped"), ([5, 5, 5], "frozen"), ({0: 5, 60: 5.1, 300: 5}, "max_age")):
        account, _ = replayed(config, export(config, "d", rows), *checks)
        assert any(word in reason for reason in account.as_json()["hold_reasons"])


def test_a_gap_of_years_takes_one_cycle(config):
    years = 3 * 365 * 86400
    rows = {start + 60 * row: value for start, value in ((0, 5), (years, 6)) for row in range(4)}
    account, decisions = replayed(config, export(config, "d", rows))
    assert held(decisions) == [790]
    assert len(decisions) == 79 + 1 + 19
    assert account.as_json()["setpoints"]["u"] == pytest.approx(6, abs=1e-5)
    assert account.result.sheds == 0
    assert [point.time for point in account.result.plotted() if not point.measured] == [790, 800]
    assert held(replayed(config, export(config, "d", rows), "replay.max_gap=100")[1]) == [290]
    assert len(replayed(config, export(config, "d", {0: 5, years: 6}), "supervisor.period=600")[1]) == 9


def test_a_tag_that_was_logged_by_the_clock_goes_bad_when_it_stops_but_one_logged_on_change_does_not(config):
    def cells(times):
        return {time: f"{5 if time in times else ''},0" for time in range(0, 400, 10)}

    assert held(replayed(config, export(config, "d,e", cells((0, 10, 20, 30))))[1]) == list(range(140, 400, 10))
    assert not held(replayed(config, export(config, "d,e", cells((0, 10, 40, 100))))[1])


def test_too_many_cycles_are_refused_at_once(config):
    with pytest.raises(InputError, match="limit of 10,000,000 cycles"):
        replayed(config, export(config, "d", [5] * 100, every=3600), "supervisor.period=0.01")


def test_what_is_kept_for_the_plots_is_bounded_and_even(config, monkeypatch):
    monkeypatch.setattr(replay_result, "MOST_POINTS", 20)
    monkeypatch.setattr(replay_result, "MOST_HOLDS", 5)
    account, _ = replayed(config, export(config, "d", [5, "Bad"] * 50, every=10))
    assert [point.time for point in account.result.points] == list(range(0, 1000, 80))
    assert account.result.spans == [(start, start + 10) for start in range(10, 100, 20)]
    assert account.result.holds == 50


def test_reading_reports_its_progress(config):
    setup, reported = load(config), []
    with read(
        export(config, "d", [5] * 9000), tags.wanted(setup), setup.settings.replay, lambda *p: reported.append(p)
    ):
        pass
    for stage in ("Reading", "Sorting"):
        shares = [share for name, share in reported if name == stage]
        assert shares == sorted(shares)
        assert shares[0] < 0.2 < 0.8 < shares[-1] <= 1


@pytest.mark.slow
@pytest.mark.parametrize("direction", [1, -1])
def test_memory_does_not_grow_with_the_file(config, direction):
    def peak(rows):
        path = export(config, "d,e,x", {direction * row: "5.5,0.5,1.5" for row in range(rows)})
        tracemalloc.start()
        replayed(config, path, "supervisor.period=5000")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(100)
    assert peak(30_000) < peak(10_000) + 2**21  # 60,000 samples more would take 6 MB


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("replay.timezone=Mars/Olympus", "no time zone"),
        ("replay.timezone=../../etc/hostname", "no time zone"),
        ("replay.encoding=base64", "no text encoding"),
        ("replay.columns.dd=x", "did you mean 'd'"),
        ("replay.date_order=dmy", "day-first"),
    ],
)
def test_a_wrong_option_is_refused(config, override, message):
    with pytest.raises(InputError, match=message):
        load(config, [override])


def test_the_command_settles_on_the_bundled_reactors_optimum(tmp_path):
    path = tmp_path / "feed.csv"
    rows = ["1,83", "Bad", *["1,7"] * 4]
    path.write_text("Zeit;FI100.PV\n" + "".join(f"05/06/25 9:0{row};{cell}\n" for row, cell in enumerate(rows)))
    refused = run_json("rto-supervisor", "replay", "williams-otto", path, status=2)
    assert "--set replay.date_order=day-first" in refused["problems"][0]
    options = ["--set", "replay.date_order=day-first", "--set", "replay.timezone=+02:00"]
    result = run_json("rto-supervisor", "replay", "williams-otto", path, *options)
    best = run_json("rto-supervisor", "optimize", "williams-otto", "--at", "Fa=1.7")["values"]
    assert result["samples"] == {"Fa": {"good": 5, "bad": 1}}
    assert (result["first"], result["last"]) == ("2025-06-05T07:00:00Z", "2025-06-05T07:05:00Z")
    assert (result["cycles"], result["holds"]) == (76, 15)
    assert result["setpoints"] == pytest.approx({"Fb": best["Fb"], "Tr": best["Tr"]}, rel=1e-4)


def test_without_any_advice_the_command_says_why_and_fails(config):
    path = export(config, "d", ["Scan Off", "\x1b[2J"])
    done = run("rto-supervisor", "replay", config, path, "--report", config.with_name("report.html"), status=1)
    assert "d has the quality 'Scan Off'" in done.stdout
    assert "no advice" in done.stdout
    assert "\x1b" not in done.stdout
    assert "no advice" in config.with_name("report.html").read_text(encoding="utf-8")


def test_the_report_has_the_trends_and_keeps_the_files_text_as_text(config):
    path = export(config, "d,x,<i>spare</i>", ["5,5,1", "<img src=x>,5,1", "7,5,1"])
    report = config.with_name("report.html")
    run("rto-supervisor", "replay", config, path, "--report", report)
    page = report.read_text(encoding="utf-8")
    assert "u, set-point" in page
    for markup in ("<i>spare", "<img src=x>", "<b>'m'"):
        assert markup not in page
    assert "&lt;img src=x&gt;" in page


def test_a_suspect_sensor_in_the_history_is_reported(config):
    path = export(config, "d,e,x,u,v", [f"5,0,{7 + row % 2 / 1000},5,2" for row in range(60)], every=10)
    assert (
        "(data_inconsistent, in "
        in run("rto-supervisor", "replay", config, path, "--set=measurements.x.sigma=0.1").stdout
    )
    (warning,) = replayed(config, path)[0].warnings  # with no sigma, the model takes the blame
    assert "of x is at its bound" in warning


def test_a_strategy_that_mostly_waits_says_for_what(config):
    path = export(config, "d,e,x,u,v", [f"5,0,{5 + row / 20},5,2" for row in range(60)], every=10)
    assert replayed(config, path, "supervisor.strategy=rto")[0].warnings[-1].endswith("x is still moving")
