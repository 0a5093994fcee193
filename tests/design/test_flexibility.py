"""The flexibility index against published figures, closed forms and dense sampling."""

import numpy as np
import pytest
from support import unit

from supervisor.design.structure.flexibility_of_laws import try_laws
from supervisor.design.structure.laws import Laws
from supervisor.errors import InputError, NoResult
from supervisor.numerics.solvers import batched_lu
from supervisor.settings.load import load


def index_of(config, *overrides, **laws):
    setup = load(config, overrides)
    return try_laws(
        setup, Laws.of(setup.settings.policy.scales(setup.model, setup.settings.measurements), laws)
    ).flexibility


def plant(folder, lines, disturbances=2, measured=1):
    """Disturbances d[i] of 0 +- 1 and an input u; `lines` add the rest."""
    head = ["m = Model('plant')", f"d = [m.disturbance(f'd{{i}}', 0, deviation=1) for i in range({disturbances})]"]
    body = "\n".join([*head, "u = m.input('u', 0.5)", *lines, "m.minimize((u - 0.5) ** 2)"])
    return unit(folder, body, "".join(f"[measurements.d{i}]\n" for i in range(measured)))


def test_the_evaporators_nominal_set_points_cover_two_fifths_of_the_range():
    flexibility = index_of("evaporator", C2=[35], P2=[57.7175])
    assert (flexibility.index, flexibility.limit) == (pytest.approx(0.4011, abs=1e-4), "F200.max")
    assert flexibility.worst_case == pytest.approx({"F1": 10.802, "C1": 4.599}, abs=1e-3)
    assert not flexibility.enough


def test_the_published_laws_count_as_enough_although_they_are_rounded():
    assert index_of("evaporator", C2=[35], P2=[58.35, 18.35]).index == pytest.approx(1, abs=1e-5)
    assert index_of("evaporator", C2=[35], P2=[73.238]).enough


def test_a_set_point_beyond_its_limit_has_an_index_of_zero():
    flexibility = index_of("evaporator", C2=[34], P2=[60])
    assert (flexibility.index, flexibility.limit, flexibility.worst_case) == (0, "C2.min", {"F1": 10, "C1": 5})


def test_a_law_that_leaves_its_limit_at_once_has_an_index_of_zero():
    assert index_of("evaporator", C2=[35, 1], P2=[70]).index == 0


def test_a_polynomial_law_is_stopped_between_the_corners(tmp_path):
    """u = 4 d - 5 d^2 peaks at 0.8 where d = 0.4, and is below the limit at both ends."""
    flexibility = index_of(plant(tmp_path, ["m.output('y', u, max=0.799)"]), u=[0, 4, -5])
    assert flexibility.index == pytest.approx(0.4 - np.sqrt(0.001 / 5), abs=1e-5)


def test_a_worst_case_inside_a_face_is_found(tmp_path):
    flexibility = index_of(plant(tmp_path, ["m.output('y', u + d[0] - 3 * (d[1] - 0.137) ** 2, max=1.3)"]), u=[0.5])
    assert flexibility.index == pytest.approx(0.8, abs=1e-5)
    assert flexibility.worst_case == pytest.approx({"d0": 0.8, "d1": 0.137}, abs=2e-3)


def test_an_island_between_the_rays_is_found(tmp_path):
    flexibility = index_of(
        plant(tmp_path, ["m.output('y', -((d[0] - 0.9) ** 2) - (d[1] + 0.33) ** 2, max=-0.02**2)"]), u=[0]
    )
    assert (flexibility.index, flexibility.limit) == (pytest.approx(0.88, abs=2e-4), "y.max")


def test_the_worst_of_a_million_corners_is_found(tmp_path):
    weights = np.random.default_rng(0).normal(size=20)
    config = plant(tmp_path, [f"m.output('y', u + ca.dot(ca.vertcat(*d), ca.DM({weights.tolist()})), max=9)"], 20)
    flexibility = index_of(config, u=[1])
    assert flexibility.index == pytest.approx(8 / np.abs(weights).sum(), rel=1e-5)
    assert list(flexibility.worst_case.values()) == pytest.approx(flexibility.index * np.sign(weights))


@pytest.mark.parametrize("seed", range(8))
def test_cubic_laws_agree_with_dense_sampling(tmp_path, seed):
    law = np.append(0, np.random.default_rng(seed).normal(size=6))
    config = plant(tmp_path, ["m.output('y', u + 0.3 * d[0] * d[1], min=-1.1, max=0.6)"], measured=2)
    a, b = np.meshgrid(*[np.linspace(-2, 2, 801)] * 2)
    y = sum(law[2 * q - 1] * a**q + law[2 * q] * b**q for q in (1, 2, 3)) + 0.3 * a * b
    sampled = np.maximum(abs(a), abs(b))[(y < -1.1) | (y > 0.6)].min()
    assert sampled - 0.006 <= index_of(config, u=law.tolist()).index <= sampled + 1e-6


def test_a_steady_state_that_ends_stops_the_index_without_a_limit(tmp_path):
    flexibility = index_of(plant(tmp_path, ["x = m.state('x', 1)", "m.derivative(x, u + d[0] - x**2)"], 1), u=[0.7])
    assert (flexibility.index, flexibility.limit) == (pytest.approx(0.7, abs=1e-3), None)
    assert flexibility.in_words().startswith("the steady state is lost at d0 = -0.")


def test_with_no_limit_in_reach_the_index_is_the_end_of_the_search(tmp_path):
    flexibility = index_of(plant(tmp_path, []), u=[1])
    assert (flexibility.index, flexibility.limit, flexibility.worst_case) == (100, None, {})


def test_a_range_adds_its_width_to_the_room(tmp_path):
    config = plant(tmp_path, ["m.output('y', u + d[0] + d[1], min=-9, max=1)"])
    flexibility = index_of(config, "design.ranges={u=0.4}", u=[0, -0.5])
    assert (flexibility.index, flexibility.limit) == (pytest.approx(1.4 / 1.5, abs=1e-5), "y.max")


def test_what_cannot_be_held_is_refused():
    with pytest.raises(InputError, match="does not determine the plant"):
        index_of("evaporator", P2=[58], T4=[84])
    with pytest.raises(InputError, match="2 inputs"):
        index_of("evaporator", P2=[58])
    with pytest.raises(NoResult, match="no steady state"):
        index_of("evaporator", C2=[35], P2=[500])


@pytest.mark.parametrize("size", [7, batched_lu.DENSE_UP_TO + 9])
def test_a_batch_solves_and_signs_like_numpy(size):
    random = np.random.default_rng(size)
    rows, columns = np.nonzero((random.uniform(size=(size, size)) < 0.1) | np.eye(size, dtype=bool)[::-1])
    entries, right = random.normal(size=(12, len(rows))), random.normal(size=(12, size, 2))
    entries[3, rows == 2] = 0
    matrices, regular = np.zeros((12, size, size)), np.arange(12) != 3
    matrices[:, rows, columns] = entries
    systems = batched_lu.BatchedLu(size, rows, columns, entries)
    assert systems.signs().tolist() == np.sign(np.linalg.det(matrices)).tolist()
    assert np.isnan(systems.solve(right)[3]).all()
    assert (matrices.mT @ systems.solve(right, transposed=True))[regular] == pytest.approx(right[regular], abs=1e-6)
