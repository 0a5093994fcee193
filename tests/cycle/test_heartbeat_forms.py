"""Heartbeats that have a range, are Boolean, or are cleared by the DCS."""

from itertools import groupby

import pytest
from support.tag_table import TagTable

from supervisor.signals.checks import Reading


def table_with(folder, kind, *overrides, **options):
    table = TagTable(folder, "setpoints.b.max=1000", *overrides, **options)
    table.tags["heartbeat"] = Reading(0, type=kind)
    return table


def beats(table, cycles):
    """The tag after each cycle, in all of which the set-points must move."""
    table.engage().modes(3)
    shown = []
    for _ in range(cycles):
        assert table.step().writes
        shown.append(table.tags["heartbeat"].value)
    return shown


@pytest.mark.parametrize("top", [99, 10000])
def test_a_counter_keeps_within_its_range(tmp_path, top):
    shown = beats(table_with(tmp_path, "Int16", f"handshake.heartbeat_max={top}"), 200)
    assert all(0 < beat <= top for beat in shown)
    assert len(list(groupby(shown))) == 200


@pytest.mark.parametrize(("kind", "overrides"), [("Boolean", ()), ("Int16", ("handshake.heartbeat_max=15",))])
def test_a_toggle_never_stands_still_for_two_cycles(tmp_path, kind, overrides):
    shown = beats(table_with(tmp_path, kind, *overrides), 200)
    assert set(shown) == {0, 1}
    assert max(len(list(run)) for _, run in groupby(shown)) == 2


def test_a_toggle_that_is_ignored_is_a_hold(tmp_path):
    table = table_with(tmp_path, "Boolean")
    table.take = lambda key, value: "Good"
    decisions = [table.step() for _ in range(9)]
    assert decisions[-1].mode == "holding"
    assert not any(decision.writes for decision in decisions)


def test_a_second_instance_hears_a_toggle(tmp_path):
    first = table_with(tmp_path, "Boolean").engage()
    second = TagTable(tmp_path, "setpoints.b.max=1000", tags=first.tags, seed=2)
    assert {(first.step().mode, second.step().mode) for _ in range(100)} == {("active", "standby")}


@pytest.mark.parametrize("kind", ["Boolean", "Int16"])
@pytest.mark.parametrize("every", [1, 3])
def test_a_heartbeat_that_the_dcs_clears(tmp_path, kind, every):
    table = table_with(tmp_path, kind, "handshake.heartbeat_cleared=true").engage()
    table.modes(3)
    for cycle in range(50):
        if cycle % every == 0:
            table.set("heartbeat", 0)
        assert table.step().writes
        assert table.tags["heartbeat"].value


def test_a_cleared_heartbeat_that_is_not_configured_names_the_setting(tmp_path):
    table = table_with(tmp_path, "Int16").engage()
    for _ in range(5):
        table.set("heartbeat", 0)
        decision = table.step()
    assert "handshake.heartbeat_cleared" in decision.reason
