"""Real Time Evolution on models that are not bundled, against independent optimisers."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize
from support import simulate, unit

from supervisor.numerics.steady.direct_search import corners


def random_plant(folder, seed, inputs, limits, start):
    """Concave profit and curved limits, in units spread over twelve decades; with the optimum by SLSQP."""
    rng = np.random.default_rng(seed)
    mix, prices = rng.uniform(-0.5, 1, (limits, inputs)) / inputs**0.5, rng.uniform(1, 3, inputs)
    caps = (mix @ np.full(inputs, 0.3)) + 0.05
    units = 10.0 ** rng.integers(-6, 7, inputs)
    model = f"""
        m = Model("random")
        u = [m.input(f"u{{i}}", 0.5 * s, min=0, max=s) / s for i, s in enumerate({units.tolist()})]
        for j, (row, cap) in enumerate(zip({mix.tolist()}, {caps.tolist()})):
            x = m.state(f"x{{j}}", 0.1, max=cap)
            m.derivative(x, (sum(a * v for a, v in zip(row, u)) + 0.3 * (u[j % {inputs}] - 0.3) ** 2 - x) / 5)
        m.maximize(1e5 * sum(p * ca.log(1 + v) - 0.5 * v for p, v in zip({prices.tolist()}, u)))
    """
    tables = "".join(f"[setpoints.u{i}]\nmax_step = {0.04 * s}\n" for i, s in enumerate(units))
    starts = ", ".join(f"u{i} = {start * s}" for i, s in enumerate(units))
    config = unit(
        folder,
        model,
        f"[supervisor]\nperiod = 10\n{tables}[emulator.scenarios.a]\nduration = 1200\nstart = {{{starts}}}",
    )
    room = {"type": "ineq", "fun": lambda u: caps - mix @ u - 0.3 * (u[np.arange(limits) % inputs] - 0.3) ** 2}
    best = minimize(
        lambda u: 0.5 * u.sum() - prices @ np.log1p(u),
        np.full(inputs, 0.3),
        method="SLSQP",
        bounds=[(0, 1)] * inputs,
        constraints=room,
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return config, -1e5 * best.fun, int((room["fun"](best.x) < 1e-7).sum())


def decisions_of(config, *overrides, **options):
    decisions = []
    result = simulate(config, "rte", *overrides, watch=lambda _, decision: decisions.append(decision), **options)
    return result, decisions


@pytest.mark.parametrize("start", [0.3, 1.0], ids=["feasible", "infeasible"])
@pytest.mark.parametrize(("seed", "inputs", "limits"), [(0, 3, 5), (1, 12, 20), (2, 12, 6), (3, 30, 45)])
def test_many_set_points_and_many_active_limits(tmp_path, seed, inputs, limits, start):
    config, best, active = random_plant(tmp_path, seed, inputs, limits, start)
    result, decisions = decisions_of(config)
    assert active >= min(inputs, limits) // 3
    assert result.final_objective == approx(best, rel=1e-5)  # the deadband is worth up to 5e-5
    assert result.holds == 0
    assert not any(decision.writes for decision in decisions[-30:])
    assert decisions[0].proposal.target_gain == approx(best - decisions[0].proposal.objective, rel=1e-4)
    if start == 0.3:
        assert max(result.violation.values()) < 1e-6


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("curved", [0, 1])
def test_recovery_from_far_outside_many_limits_with_long_steps(tmp_path, seed, curved):
    """A linear profit, two limits that repeat each other, and steps of up to the whole range."""
    rng = np.random.default_rng(seed)
    mix = rng.normal(size=(15, 9)) * (rng.random((15, 9)) < 0.6)
    mix[1], inside, prices = mix[0], rng.uniform(0.2, 0.8, 9), rng.normal(size=9) * 10.0 ** rng.integers(-2, 1, 9)
    caps = rng.uniform(0.01, 0.3, 15)
    caps[1] = caps[0]
    model = f"""
        m = Model("far")
        u = ca.vertcat(*(m.input(f"u{{i}}", 0.5, min=0, max=1) for i in range(9))) - ca.DM({inside.tolist()})
        for j, (row, cap) in enumerate(zip(map(ca.DM, {mix.tolist()}), {caps.tolist()})):
            m.output(f"y{{j}}", 10.0 ** (j - 7) * (ca.dot(row, u) + {curved} * ca.dot(ca.fabs(row), u**2) - cap), max=0)
        m.maximize(ca.dot(ca.DM({prices.tolist()}), u))
    """
    tables = "".join(f"[setpoints.u{i}]\nmax_step = {10 ** rng.uniform(-1.5, 0)}\n" for i in range(9))
    starts = ", ".join(f"u{i} = {rng.random()}" for i in range(9))
    config = unit(
        tmp_path,
        model,
        f"[supervisor]\nperiod = 1\n{tables}[emulator.scenarios.a]\nduration = 60\nstart = {{{starts}}}",
    )
    room = {"type": "ineq", "fun": lambda u: caps - mix @ u - curved * np.abs(mix) @ u**2}
    ends = list(zip(-inside, 1 - inside, strict=True))
    best = minimize(
        lambda u: -prices @ u, 0 * inside, method="SLSQP", bounds=ends, constraints=room, options={"ftol": 1e-12}
    )
    result, decisions = decisions_of(config)
    assert result.final_objective == approx(-best.fun, abs=2e-4 * np.abs(prices).sum())
    assert decisions[-1].reason.startswith("at the optimum")


def test_the_fractional_design_is_small_balanced_and_orthogonal():
    design = corners(20)
    assert len(design) == 64
    assert design.T @ design == approx(64 * np.eye(20))
    assert not design.sum(axis=0).any()


def test_the_vertex_search_improves_many_set_points_and_follows_its_seed(tmp_path):
    config, best, _ = random_plant(tmp_path, 2, 12, 6, 0.3)
    runs = [decisions_of(config, "rte.method=vertex", f"rte.seed={seed}", until=600) for seed in (1, 1, 2)]
    first = runs[0][1][0].proposal.objective
    assert runs[0][0].final_objective > first + 0.7 * (best - first)
    assert runs[0][0].final_objective == runs[1][0].final_objective != runs[2][0].final_objective
    assert max(runs[0][0].violation.values()) < 1e-6


def test_a_slow_layer_moves_only_every_nth_cycle():
    result, decisions = decisions_of("williams-otto", "setpoints.Tr.every=5", until=1200)
    cycles = {
        name: {one.cycle % 5 for one in decisions if name in (write.name for write in one.writes)}
        for name in ("Fb", "Tr")
    }
    assert cycles == {"Fb": {0, 1, 2, 3, 4}, "Tr": {0}}
    assert (result.final_values["Fb"], result.final_values["Tr"]) == approx((4.48828, 89.0537), abs=2e-3)


MARKET = """
    m = Model("market")
    price, u = m.parameter("price", 4.0), m.input("u", 1.0, min=0, max=10)
    m.maximize(price * u - u**2)
"""
RUN = """
    [supervisor]
    period = 1
    [setpoints.u]
    max_step = 0.25
    [emulator.scenarios.a]
    duration = 40
"""


def test_a_price_can_be_a_live_tag_on_a_model_without_states(tmp_path):
    config = unit(tmp_path, MARKET, RUN + 'changes = [{at = 5, name = "price", to = 9}]')
    assert simulate(config, "rte").final_values["u"] == approx(2)
    assert simulate(config, "rte", "measurements.price={}").final_values["u"] == approx(4.5)


def test_a_set_point_outside_its_limits_walks_back_even_at_a_loss(tmp_path):
    _, decisions = decisions_of(unit(tmp_path, MARKET, RUN + "start = {u = 2}"), "setpoints.u.max=1.1")
    assert [write.value for one in decisions for write in one.writes] == approx([1.75, 1.5, 1.25, 1.1])
    assert decisions[0].reason == "bringing u back inside the limits"


def test_limits_that_cannot_be_kept_are_approached_and_named(tmp_path):
    model = MARKET + '    m.output("y", u, min=12)\n'
    result, decisions = decisions_of(unit(tmp_path, model, RUN + "start = {u = 2}"))
    assert result.final_values["u"] == approx(10)
    assert "exceeds y.min by 2" in decisions[-1].reason


def test_a_minimum_of_profit_is_left(tmp_path):
    model = MARKET.replace("price * u - u**2", "(u - 3) ** 2")
    assert simulate(unit(tmp_path, model, RUN + "start = {u = 3.01}"), "rte").final_values["u"] == approx(10)


def test_a_step_that_the_nonlinear_model_does_not_confirm_is_not_taken(tmp_path):
    """The limit is flat where the move starts, so only the nonlinear check can see it coming."""
    model = MARKET + '    m.output("y", ca.exp(60 * (u - 1.2)), max=1)\n'
    result = simulate(unit(tmp_path, model, RUN + "start = {u = 1}"), "rte")
    assert result.violation["y.max"] < 1e-4
    assert result.final_values["u"] == approx(1.2, abs=1e-3)


def test_a_model_without_a_steady_state_holds_and_recovers(tmp_path):
    model = MARKET + '    x = m.algebraic("x", 1.0)\n    m.equation(x**2 - price)\n'
    wrong = 'faults = [{fault = "bias", name = "price", value = -9, at = 5, until = 10}]\n[measurements.price]'
    result, decisions = decisions_of(unit(tmp_path, model, RUN + wrong))
    assert result.holds == 5
    assert "no steady state at price = -5" in decisions[5].reason
    assert decisions[-1].mode == "active"
