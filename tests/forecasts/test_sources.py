"""Tables, files and array tags, as a cycle is told them."""

from datetime import datetime
from math import inf, nan
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx
from support import unit

from supervisor.errors import InputError
from supervisor.forecasts.feed import ForecastFeed
from supervisor.settings.load import load
from supervisor.signals.checks import Reading, bad
from supervisor.signals.forecast import shortcomings

HOUR, DAY = 3600, 86400
MODEL = """
m = Model("unit")
price, u = m.disturbance("price", 0.2, unit="$/kWh"), m.input("u", 1, min=0, max=2)
m.minimize(price * u + (u - 1) ** 2)
"""
TARIFF = 'times = [0, "7h", "22h"]\nvalues = [1, 3, 2]\nrepeat = "24h"'
ARRAY = 'node = "s=Price"\nstep = "1h"'


def berlin(text, fold=0):
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("Europe/Berlin"), fold=fold).timestamp()


def feed(folder, keys, *overrides, **options):
    config = unit(folder, MODEL, f'[forecasts.price]\ntimezone = "Europe/Berlin"\n{keys}')
    return ForecastFeed(load(config, overrides), **options)


def seen(source, now, reading=None, ahead=DAY):
    source.read_files()
    source.take({"forecast:price": reading} if reading else {}, now)
    return source.at(now, ahead)["price"]


def events(forecast):
    return [note.event for note in shortcomings({"price": forecast})]


def prices(folder, *rows, heading="Time,price"):
    (folder / "new").write_text("\n".join([heading, *rows]) + "\n")
    (folder / "new").replace(folder / "prices.csv")


@pytest.mark.parametrize(("day", "hours"), [("2027-01-15", 11), ("2027-03-27", 10), ("2027-10-30", 12)])
def test_the_dear_hours_begin_at_seven_by_the_local_clock_also_when_it_changes(tmp_path, day, hours):
    forecast = seen(feed(tmp_path, TARIFF), berlin(f"{day} 20:00"))
    assert (forecast.times, forecast.values) == ([0, 2 * HOUR, 4 * HOUR, hours * HOUR], [3, 2, 1, 3])
    assert events(forecast) == []


@pytest.mark.parametrize("day", ["2027-03-27", "2027-10-30", "2027-06-06"])
@pytest.mark.parametrize("repeat", [HOUR * 6, DAY, 7 * DAY])
def test_a_table_gives_at_each_moment_what_a_person_would_look_up(tmp_path, day, repeat):
    times, values, now = [1800, 9000, 10800, repeat - 900], [1, 2, 3, 4], berlin(f"{day} 13:07")
    forecast = seen(feed(tmp_path, f"times = {times}\nvalues = {values}\nrepeat = {repeat}"), now, ahead=3 * DAY)
    for ahead in range(0, 3 * DAY, 600):
        clock = datetime.fromtimestamp(now + ahead, ZoneInfo("Europe/Berlin"))
        seconds = (clock.weekday() * DAY + clock.hour * HOUR + clock.minute * 60) % repeat
        assert forecast.at(ahead) == values[np.searchsorted(times, seconds, "right") - 1]


def test_a_table_that_does_not_repeat_begins_ends_and_goes_stale(tmp_path):
    source = feed(tmp_path, 'times = ["2h", "4h"]\nvalues = [1, 2]')
    early, during, late = (seen(source, berlin("2027-01-15") + hours * HOUR, ahead=0) for hours in (1, 3, 30))
    assert (early.at(0), events(early)) == (None, ["forecast_missing"])
    assert (during.at(0), during.end, events(during)) == (1, 3 * HOUR, [])
    assert (late.at(0), events(late)) == (2, ["forecast_stale"])


def test_a_file_is_in_local_time_unless_it_says_otherwise(tmp_path):
    source, now = feed(tmp_path, 'file = "prices.csv"'), berlin("2027-10-31 01:00")
    prices(tmp_path, *(f"2027-10-31 0{hour}:00,{value}" for value, hour in enumerate([1, 2, 2, 3])))
    forecast = seen(source, now)
    assert (forecast.times, forecast.values, forecast.end) == ([0, HOUR, 2 * HOUR, 3 * HOUR], [0, 1, 2, 3], 4 * HOUR)
    prices(tmp_path, "2027-10-30 23:00,5", "2027-10-31 00:00,6", heading="Time (UTC),price")
    assert seen(source, now).times == [0, HOUR]


def test_tomorrows_file_leaves_today_alone_and_a_spoilt_or_lost_one_loses_nothing(tmp_path):
    source, now = feed(tmp_path, 'file = "prices.csv"\nscale = 0.001'), berlin("2027-01-15 13:00")
    assert (seen(source, now).values, events(seen(source, now))) == ([], ["forecast_missing"])
    prices(tmp_path, "2027-01-15 00:00,100", "2027-01-15 12:00,300")
    assert seen(source, now).end == 11 * HOUR
    prices(tmp_path, "2027-01-16 00:00,150", "2027-01-16 12:00,350", "2027-01-17 00:00,")
    whole = seen(source, now)
    assert (whole.values, whole.end, events(whole)) == (approx([0.3, 0.15, 0.35]), 35 * HOUR, [])
    for spoil in (lambda: prices(tmp_path, heading="<html>503</html>"), (tmp_path / "prices.csv").unlink):
        spoil()
        assert (seen(source, now).values, events(seen(source, now))) == (whole.values, ["forecast_missing"])


@pytest.mark.parametrize(
    ("heading", "rows", "advice"),
    [
        ("Time,Spot", ["2027-01-15 00:00,1"], "forecasts.price.format.columns.price=Spot"),
        ("Time,price", ["01/02/2027 00:00,1"], "forecasts.price.format.date_order="),
        ("Time,price [$/MWh]", ["2027-01-15 00:00,100"], "set forecasts.price.scale"),
        ("Time,price", ["2027-01-15 01:00,1", "2027-01-15 01:00,2"], "two values of price"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_key_that_settles_it(tmp_path, heading, rows, advice):
    prices(tmp_path, *rows, heading=heading)
    with pytest.raises(InputError, match=advice):
        feed(tmp_path, 'file = "prices.csv"').checked()


def test_a_row_without_a_value_is_warned_of_while_it_lies_ahead(tmp_path):
    prices(tmp_path, "2027-01-15 01:00,1", "2027-01-15 02:00,n/a", "2027-01-15 03:00,3")
    source = feed(tmp_path, 'file = "prices.csv"').checked()
    before, after = (seen(source, berlin(f"2027-01-15 {time}")) for time in ("01:00", "03:00"))
    assert (before.values, events(before), events(after)) == ([1, 3], ["forecast_missing"], [])


def test_a_rehearsal_starts_at_the_first_time_in_the_file(tmp_path):
    prices(tmp_path, "2019-05-20 06:00,1", "2019-05-20 07:00,2")
    assert seen(feed(tmp_path, 'file = "prices.csv"', rehearsal=True), 600).times == [0, 3000]


def test_an_array_draws_nearer_even_if_each_read_is_stamped_afresh(tmp_path):
    source, now = feed(tmp_path, ARRAY), berlin("2027-01-15 13:10")
    assert seen(source, now, Reading([1, 2, 3, nan, 9], age=600)).times == [0, 3000, 6600]
    later = seen(source, now + HOUR, Reading([1, 2, 3, nan, 9], age=0))
    assert (later.times, later.values, later.end) == ([0, 3000], [2, 3], 6600)
    lost = seen(source, now + 2 * HOUR, bad("BadNoCommunication"))
    assert (lost.values, events(lost)) == ([3], ["forecast_missing"])
    assert events(seen(source, now + 3 * HOUR, Reading([1, 2, 3], age=0))) == ["forecast_stale"]
    for hours in (4, 9):
        assert events(seen(source, now + hours * HOUR, Reading([4, 4, 4], age=0))) == []


def test_an_array_of_the_days_hours_counts_from_midnight(tmp_path):
    source = feed(tmp_path, ARRAY + '\norigin = "midnight"')
    assert seen(source, berlin("2027-01-15 13:10"), Reading(list(range(24)), age=HOUR)).at(0) == 13


def test_a_reload_keeps_what_an_unchanged_source_had_said(tmp_path):
    old, same, other = feed(tmp_path, ARRAY), feed(tmp_path, ARRAY), feed(tmp_path, ARRAY, "forecasts.price.scale=2")
    seen(old, 0, Reading([1, 2]))
    for new in (same, other):
        new.inherit(old)
    assert (seen(same, HOUR).values, seen(other, HOUR).values, seen(other, HOUR).end) == ([2], [], inf)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "give one source"),
        (TARIFF + '\nfile = "a.csv"', "give one source"),
        ("times = [0, 5]", "times needs values"),
        ("times = [0, 5]\nvalues = [1]", "2 times, but 1 values"),
        ("times = [5, 5]\nvalues = [1, 2]", "must rise"),
        ("times = [0, 5]\nvalues = [1, 2]\nrepeat = 5", "less than repeat"),
        ('node = "s=Price"', "node needs step"),
        ('file = "a.csv"\nrepeat = 5', "repeat goes with times"),
        (TARIFF + "\n[forecasts.u]\n" + TARIFF, "forecasts: .*u"),
        (TARIFF + '\n[estimation]\nparameters = ["price"]', "take it out of estimation.parameters"),
    ],
)
def test_settings_that_make_no_forecast_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        feed(tmp_path, keys)
