"""Structure selection against the published cases, closed forms, and its own exhaustive listing."""

import tomllib
from functools import cache
from itertools import combinations, product

import numpy as np
import pytest
from support import unit

from supervisor.design.structure.periods import make_periods
from supervisor.design.structure.study import select
from supervisor.errors import InputError, NoResult
from supervisor.reports import structure_text
from supervisor.reports.toml_snippet import fragment
from supervisor.settings.load import load


@cache
def study(config, *overrides):
    return select(load(config, overrides))


def evaporator_by_hand(C2, P2, F1, C1):
    """(cost, P100, F200) from the balances solved in order, with no solver."""
    F2 = F1 * C1 / C2
    F4, T2, T4 = F1 - F2, 0.5616 * P2 + 0.3126 * C2 + 48.43, 0.507 * P2 + 55
    Q100 = F4 * (38.5 + 0.07 * T4) + 0.07 * (F2 * T2 - F1 * 40)
    F200 = 38.5 * F4 / (0.07 * (2 * (T4 - 38.5 * F4 / 6.84) - 50))
    return 8000 * (Q100 / 36.6 + 0.001 * F200), (Q100 / 9.6 + T2 - 90) / 0.1538, F200


def test_the_evaporator_gives_the_published_bound_and_law():
    ranking = study("evaporator", "design.points=21")
    published = ranking.controlling(["C2", "P2"])
    assert ranking.bound == pytest.approx(80889.8, abs=0.05)
    assert published.objective == pytest.approx(80907.6, abs=0.05)
    assert published.loss == pytest.approx(published.objective - ranking.bound)
    assert published.laws.listed() == {"C2": [35, 0], "P2": pytest.approx([58.35, 18.35], abs=0.005)}
    assert published.flexibility.index == pytest.approx(1, abs=1e-5)
    assert (published.flexibility.limit, published.flexibility.worst_case["F1"]) == ("P2.min", pytest.approx(8))


def test_a_structures_cost_is_what_its_laws_cost_when_applied_by_hand():
    published = study("evaporator", "design.points=21").controlling(["C2", "P2"])
    F1, C1 = np.meshgrid(np.linspace(8, 12, 21), np.linspace(4, 6, 21))
    a, b = published.laws.listed()["P2"]
    cost, P100, F200 = evaporator_by_hand(35, a + b * (F1 - 10) / 2, F1, C1)
    assert cost.mean() == pytest.approx(published.objective, rel=1e-9)
    assert max(P100.max(), F200.max()) <= 400


def test_the_evaporators_ranking_has_a_better_structure_ties_in_order_and_a_refusal():
    ranking = study("evaporator", "design.points=21")
    assert [" ".join(structure.controlled) for structure in ranking.structures[:8]] == [
        "C2 T201", "C2 F200", "C2 P2", "C2 T2", "C2 T4", "P2 T2", "T2 T4", "C2 P100",
    ]  # fmt: skip
    assert ranking.recommended is ranking.structures[0]
    assert ranking.recommended.objective == pytest.approx(80900.8, abs=0.05)
    assert ranking.controlling(["P2", "T4"]).status == "singular"
    assert [structure.status for structure in ranking.structures].count("infeasible") == 6


def test_constant_set_points_cost_what_was_published():
    best = study("evaporator", "design.points=21", "design.order=0", 'design.candidates=["C2", "P2"]').recommended
    assert (best.controlled, best.objective) == (("C2", "P2"), pytest.approx(81460.0, abs=0.05))
    assert best.laws.listed()["P2"] == pytest.approx([73.24], abs=0.005)
    assert best.flexibility.index == pytest.approx(1, abs=1e-5)
    assert (best.flexibility.limit, best.flexibility.worst_case) == ("F200.max", pytest.approx({"F1": 12, "C1": 4}))


def test_ties_follow_the_order_of_the_candidates():
    ranking = study("evaporator", "design.points=3", "design.order=0", 'design.candidates=["T4", "T2", "P2", "C2"]')
    assert ranking.recommended.controlled == ("T4", "T2")


def test_the_cracker_gets_the_published_structure_and_the_positive_pairing():
    ranking = study("fcc", "design.points=7")
    best = ranking.recommended
    assert ranking.bound == pytest.approx(73570.9, abs=0.05)
    assert (best.controlled, best.objective) == (("Trg", "Tcy", "Toil"), pytest.approx(73536.9, abs=0.1))
    assert best.laws.listed() == {"Trg": pytest.approx([989.656, -1.013], abs=1e-3), "Tcy": [1000, 0], "Toil": [640, 0]}
    assert (best.flexibility.index, best.flexibility.limit) == (pytest.approx(1.914, abs=5e-4), "Tri1.min")
    assert {name: pair.manipulates for name, pair in best.pairing.items()} == {"Trg": "Fa", "Tcy": "Fsc"}
    assert best.pairing["Trg"].relative_gain == pytest.approx(3.06, abs=0.01)


@pytest.mark.parametrize(("config", "points"), [("evaporator", 21), ("fcc", 7)])
def test_pruning_finds_the_winner_of_the_bundled_plants_with_fewer_structures(config, points):
    listed = study(config, f"design.points={points}")
    pruned = study(config, f"design.points={points}", "design.search=prune", "design.keep=1")
    assert (pruned.recommended.controlled, pruned.recommended.cost) == (
        listed.recommended.controlled,
        listed.recommended.cost,
    )
    assert pruned.controlling(load(config).manipulated) is not None


def random_plant(folder, seed, inputs=3, outputs=6, disturbances=2, limited=True):
    """Mildly nonlinear, with a convex cost. Only d0 is measured."""
    body = f"""
        import numpy as np
        random = np.random.default_rng({seed})
        m = Model("random")
        d = [m.disturbance(f"d{{i}}", 1.0, deviation=0.4) for i in range({disturbances})]
        u = [m.input(f"u{{i}}", 0.1, min=-4, max=4) for i in range({inputs})]
        mix = lambda names: sum(float(random.normal()) * one for one in names)
        shift = [one - 1 for one in d]
        y = []
        for i in range({outputs}):
            y.append(m.state(f"y{{i}}", 0.1, max=float(random.uniform(0.3, 1.5)) if {limited} and i % 2 else None))
            m.derivative(y[i], mix(u) + mix(shift) - y[i] - 0.1 * ca.tanh(y[i]))
        m.minimize(sum((one - mix(shift) - 0.3) ** 2 for one in u) + 0.1 * sum(one**2 for one in y))
    """
    candidates = [f"y{i}" for i in range(outputs)]
    return unit(folder, body, f"[measurements.d0]\n[design]\npoints = 3\ncandidates = {candidates}")


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_pruning_finds_what_listing_finds_on_random_plants(tmp_path, seed):
    config = random_plant(tmp_path, seed)
    listed, pruned = (study(config, f"design.search={way}", "design.keep=3") for way in ("all", "prune"))
    expected = [(structure.controlled, structure.objective) for structure in listed.structures if structure.usable][:3]
    assert expected
    assert [
        (structure.controlled, structure.objective) for structure in pruned.structures if structure.usable
    ] == expected
    assert pruned.solves < listed.solves


def test_a_wide_tie_is_pruned_and_broken_like_a_listed_one(tmp_path):
    """With every disturbance measured and the plant linear, every structure reaches the bound."""
    body = """
        m = Model("tie")
        d = m.disturbance("d", 1.0, deviation=0.5)
        u = [m.input(f"u{i}", 1.0) for i in range(3)]
        for i in range(12):
            m.output(f"y{i}", u[0] + (i + 1) * u[1] + (i + 1) ** 2 * u[2] / 10 + d)
        m.minimize(1 + sum((one - d) ** 2 for one in u))
    """
    config = unit(
        tmp_path, body, f"[measurements.d]\n[design]\npoints = 3\ncandidates = {[f'y{i}' for i in range(12)]}"
    )
    ranking = study(config, "design.keep=2")
    assert [structure.controlled for structure in ranking.structures] == [("y0", "y1", "y2"), ("y0", "y1", "y3")]
    assert ranking.solves < ranking.possible / 4


def test_a_linear_quadratic_plant_matches_least_squares(tmp_path):
    gain, upset = np.array([[1, 0.5], [0.2, -1], [2, 1.5]]), np.array([[0.3, 1], [1, -0.4], [0.5, 0.2]])
    wanted = np.array([[1, 0.6], [-0.5, 0.8]])
    body = f"""
        m = Model("lq")
        d = ca.vertcat(m.disturbance("seen", 0, deviation=1), m.disturbance("unseen", 0, deviation=1))
        u = ca.vertcat(m.input("u0", 0), m.input("u1", 0))
        for i in range(3):
            m.output(f"y{{i}}", (ca.DM({gain.tolist()}) @ u + ca.DM({upset.tolist()}) @ d)[i])
        m.maximize(7 - ca.sumsqr(u - ca.DM({wanted.tolist()}) @ d))
    """
    ranking = study(unit(tmp_path, body, "[measurements.seen]\n[design]\npoints = 5\ncandidates = ['y0', 'y1', 'y2']"))
    names, gain, upset = (
        ["y0", "y1", "y2", "u0", "u1"],
        np.vstack([gain, np.eye(2)]),
        np.vstack([upset, np.zeros((2, 2))]),
    )
    assert ranking.bound == pytest.approx(7)
    for rows in map(list, combinations(range(5), 2)):
        # The law cancels what is seen, and the rest moves the inputs by -inv(G) Gd.
        miss = np.linalg.solve(gain[rows], upset[rows, 1]) + wanted[:, 1]
        structure = ranking.controlling(names[row] for row in rows)
        assert structure.loss == pytest.approx(miss @ miss * np.mean(np.linspace(-1, 1, 5) ** 2), rel=1e-6)
        assert structure.laws.coefficients[:, 1] == pytest.approx(gain[rows] @ wanted[:, 0] + upset[rows, 0], abs=1e-6)


BUMP = """
    m = Model("bump")
    d = m.disturbance("d", 0, deviation=1)
    u = m.input("u", 1, min=0)
    m.output("y", u + 0.1 * d)
    m.output("z", u + 0.5 * ca.exp(-(((d - 0.5) / 0.15) ** 2)), max=1.2)
    m.maximize(u)
"""


def test_a_structure_that_breaks_a_limit_between_its_periods_gives_way_to_the_next(tmp_path):
    body = BUMP + "    m.output('w', u + 0.6 * ca.exp(-(((d - 0.5) / 0.15) ** 2)) + 0.2 * d**2)"
    for search in ("all", "prune"):
        ranking = study(
            unit(tmp_path, body, "[design]\npoints = 3\ncandidates = ['y', 'w']"), f"design.search={search}"
        )
        rejected = ranking.controlling(["u"])
        assert ranking.recommended is ranking.structures[0] is ranking.controlling(["w"])
        assert rejected.objective > ranking.recommended.objective
        assert (rejected.status, rejected.flexibility.limit, rejected.usable) == ("optimal", "z.max", False)
        assert fragment(load("evaporator"), rejected) is None


def test_a_variable_whose_gain_changes_sign_in_the_range_is_refused(tmp_path):
    body = """
        m = Model("fold")
        d = m.disturbance("d", 0.1, deviation=1)
        u = m.input("u", 0.2, min=-3, max=3)
        m.output("y", d * (u - 1))
        m.minimize((u - 1 - 0.1 * d) ** 2)
    """
    refused = study(unit(tmp_path, body, "[design]\npoints = 4\ncandidates = ['y']")).controlling(["y"])
    assert (refused.status, "changes sign" in refused.message) == ("singular", True)


def test_a_level_must_be_held_and_is_paired_although_it_integrates(tmp_path):
    body = """
        m = Model("tank")
        feed = m.disturbance("feed", 2, deviation=0.5)
        drain, heat = m.input("drain", 2, min=0, max=5), m.input("heat", 40, min=0, max=200)
        level, T = m.state("level", 1, min=0.5, max=2), m.state("T", 40, min=35)
        m.derivative(level, (feed - drain) / 100)
        m.derivative(T, (heat - feed * (T - 20)) / (100 * level))
        m.minimize(heat + (level - 1) ** 2)
    """
    ranking = study(unit(tmp_path, body, "[design]\npoints = 3\ncandidates = ['level', 'T']"))
    assert {structure.controlled for structure in ranking.structures if structure.status == "optimal"} == {
        ("level", "T"),
        ("level", "heat"),
    }
    assert {name: pair.manipulates for name, pair in ranking.recommended.pairing.items()} == {
        "level": "drain",
        "T": "heat",
    }


def test_the_answer_does_not_depend_on_the_units(tmp_path):
    def ranking_in(flow, money):
        body = f"""
            m = Model("units")
            d = m.disturbance("d", 2 * {flow}, deviation=0.5 * {flow}) / {flow}
            e = m.disturbance("e", 1, deviation=0.2)
            u = m.input("u", 1 / {flow}, min=0, max=9 / {flow}) * {flow}
            x = m.state("x", {flow}, max=2.2 * {flow}, domain=(0, None))
            m.derivative(x, {flow} * (u * e - x / {flow} * ca.sqrt(d)))
            m.output("y", (x / {flow} + u) * {money})
            m.maximize({money} * (3 * x / {flow} - 0.4 * u**2))
        """
        config = unit(tmp_path, body, "[measurements.d]\n[design]\npoints = 5\ncandidates = ['x', 'y']")
        return {
            structure.controlled: [structure.objective / money, structure.flexibility.index]
            for structure in select(load(config)).structures
        }

    plain = ranking_in(1, 1)
    for flow, money in ((1e-6, 1e9), (1e5, 1e-7)):
        assert list(ranking_in(flow, money).items()) == [
            (held, pytest.approx(row, rel=1e-5)) for held, row in plain.items()
        ]


def test_many_disturbances_get_a_seeded_sample_whose_laws_cover_the_corners(tmp_path):
    body = """
        m = Model("many")
        d = [m.disturbance(f"d{i}", 0, deviation=0.1 * (i + 1)) for i in range(9)]
        u = m.input("u", 1)
        m.output("y", u + sum(d), max=10)
        m.maximize(u)
    """
    config = unit(tmp_path, body, "[measurements.d8]\n[design]\nsamples = 40")
    ranking = study(config)
    assert (ranking.periods.kind, len(ranking.periods.d)) == ("sample", 40)
    assert ranking.recommended.laws.listed()["u"] == pytest.approx([10 - 3.6, -0.9], abs=1e-5)
    again, other = (
        make_periods(structure.model, structure.settings.design).d
        for structure in (load(config), load(config, ["design.seed=1"]))
    )
    assert (again == ranking.periods.d).all() and (other != again).any()


def test_ranges_lie_between_exact_set_points_and_the_bound():
    small = ("design.points=5", 'design.candidates=["C2", "P2"]')
    exact, narrow, wide = (
        study("evaporator", *small, f"design.ranges={text}") for text in ("{}", "{P2=0.5}", "{P2=8}")
    )
    costs = [ranking.controlling(["C2", "P2"]).objective for ranking in (exact, narrow, wide)]
    assert costs[0] > costs[1] + 0.5 > costs[2] + 1 > exact.bound
    ranged = wide.controlling(["C2", "P2"])
    assert 48 - 1e-4 <= ranged.spans["P2"][0] <= ranged.spans["P2"][1] <= 72 + 1e-4
    assert ranged.usable and fragment(load("evaporator", ["design.ranges={P2=8}"]), ranged) is None


def test_history_weights_keep_its_mean_and_the_whole_range():
    setup = load("evaporator", ["design.points=5"])
    records = np.random.default_rng(0).uniform(10.2, 11.7, 300)
    periods = make_periods(setup.model, setup.settings.design, {"F1": records})
    assert periods.weights @ periods.d == pytest.approx([(records.mean() - 10) / 2, 0], abs=1e-3)
    assert periods.weights.min() > 0 and len(periods.d) == 25
    assert make_periods(setup.model, setup.settings.design, {"F1": [9, 10, 11, 99]}).outside == 0.25


def test_gaps_in_the_history_are_left_out_and_an_unrecorded_disturbance_stays_spread():
    setup = load("evaporator", ["design.points=5"])
    periods = make_periods(setup.model, setup.settings.design, {"F1": [11, np.nan, 12], "C1": [np.nan] * 3})
    assert (periods.records, periods.weights @ periods.d) == (2, pytest.approx([0.75, 0], abs=1e-3))


def test_history_weights_a_sample_too(tmp_path):
    setup = load(random_plant(tmp_path, 0, disturbances=10))
    periods = make_periods(setup.model, setup.settings.design, {"d0": [1.2] * 7, "d3": [0.9] * 7})
    assert (periods.weights @ periods.d)[:4] == pytest.approx([0.5, 0, 0, -0.25], abs=1e-3)


def test_a_range_that_no_operation_covers_names_the_period_and_the_limits():
    with pytest.raises(NoResult, match=r"at F1 = 12, C1 = 4.*P100.max"):
        study("evaporator", "design.points=3", "plant.limits.P100.max=300")


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["design.points=2", "design.order=2"], "cannot determine laws of order 2"),
        (["design.points=101"], "design.points"),
        (["design.order=6"], "design.order"),
        (["design.ranges={P2=21}"], "does not fit"),
        (["design.ranges={F1=1}"], "design.ranges: F1 is declared"),
    ],
)
def test_bad_settings_are_named(overrides, words):
    with pytest.raises(InputError, match=words):
        study("evaporator", *overrides)


@pytest.mark.parametrize(
    ("sizes", "overrides", "words"),
    [
        ({"inputs": 12, "outputs": 40}, [], "structures, above the limit of 100,000,000"),
        ({"inputs": 5, "outputs": 20}, ["design.search=all"], 'use design.search = "prune"'),
        ({"inputs": 1, "outputs": 100}, [], "above the limit of 100$"),
        ({"inputs": 1, "outputs": 30}, ["design.points=100"], "limit of 250,000 unknowns"),
        ({"disturbances": 0}, ["measurements={}"], "no disturbance of the model has a deviation"),
    ],
)
def test_a_study_beyond_the_limits_is_refused(tmp_path, sizes, overrides, words):
    with pytest.raises(InputError, match=words):
        study(random_plant(tmp_path, 0, **sizes), *overrides)


def test_a_long_train_takes_the_sparse_route_to_the_closed_form(tmp_path):
    body = """
        m = Model("train")
        feed, rate = m.disturbance("feed", 1, deviation=0.2), m.disturbance("rate", 1, deviation=0.1)
        volume, before = m.input("volume", 1, min=0.1, max=9), 1
        for i in range(110):
            c = m.state(f"c{i}", 0.5, max=0.2 if i == 109 else None)
            m.derivative(c, 110 * feed * (before - c) - rate * volume * c)
            before = c
        m.minimize(volume)
    """
    ranking = study(unit(tmp_path, body, "[measurements.feed]\n[design]\npoints = 3\ncandidates = ['c40']"))
    needed = 110 * (5 ** (1 / 110) - 1)  # rate * volume / feed
    assert ranking.controlling(["volume"]).laws.listed()["volume"] == pytest.approx([needed / 0.9, 0.2 * needed / 0.9])
    mean = np.mean([needed * feed / rate for feed, rate in product((0.8, 1, 1.2), (0.9, 1, 1.1))])
    assert (ranking.recommended.controlled, ranking.recommended.objective) == (("c40",), pytest.approx(mean))


def test_the_fragment_quotes_awkward_names_and_loads_as_it_is(tmp_path):
    body = """
        m = Model("names")
        d, e = m.disturbance('feed "A"', -3, deviation=1), m.disturbance("e", 0, deviation=1)
        u = m.input("valve.1", 1)
        m.minimize((m.output("T [°C]", u + e) - d) ** 2)
    """
    config = unit(tmp_path, body, """[measurements.'feed "A"']\n[design]\ncandidates = ["T [°C]"]\npoints = 3\n""")
    text = fragment(load(config), study(config).recommended)
    assert tomllib.loads(text)["policy"]["laws"] == {"T [°C]": pytest.approx([-3, 1])}
    config.write_text(config.read_text(encoding="utf-8") + text, encoding="utf-8")
    pasted = load(config, ["supervisor.period=1"])
    pasted.require_cycle()
    assert pasted.manipulated == {"T [°C]": "valve.1"}


# The best dose lies just under a curved ceiling, so the best straight law on a grid is a chord that passes it.
CEILING = """
    m = Model("ceiling")
    feed = m.disturbance("feed", 0, deviation=1)
    dose, x = m.input("dose", 0, min=-5, max=5), m.state("x", 0.6, max=1, domain=(0.5, None))
    m.derivative(x, 1 + dose - 0.1 * feed**2 - x)
    m.maximize(dose)
"""
DOSED = "[measurements.feed]\n[measurements.x]\n[setpoints.dose]\nmax_step = 0.1\n[design]\npoints = 4\n"


def test_laws_that_fail_between_the_points_name_the_cure_and_the_configured_loops_get_it(tmp_path):
    config = unit(tmp_path, CEILING, DOSED)
    setup, ranking, covered = load(config), study(config), study(config, "design.cover=true")
    chord = ranking.controlling(["dose"])
    assert chord.laws.listed()["dose"] == pytest.approx([0.1 / 9, 0], abs=1e-6)
    assert not chord.usable and "design.cover = true" in chord.message
    assert "design.cover = true" in structure_text.gaps(ranking)[0] and not structure_text.gaps(covered)
    pasted = tomllib.loads(list(structure_text.fragments(setup, ranking).values())[-1])["policy"]["laws"]["dose"]
    for constant, slope in (pasted, covered.controlling(["dose"]).laws.listed()["dose"]):
        feed = np.linspace(-1, 1, 2001)
        assert (constant + slope * feed - 0.1 * feed**2).max() == pytest.approx(0, abs=1e-6)


def test_a_new_set_point_on_its_limit_gets_a_range_that_reaches_the_first_guess_inside_the_domain(tmp_path):
    config = unit(tmp_path, CEILING, DOSED)
    new = tomllib.loads(fragment(load(config), study(config).recommended))["setpoints"]["x"]
    assert 0.5 < new["min"] < 0.6 and new["max"] == 1
    assert 50 < (1 - 0.6) / new["max_step"] < 100
