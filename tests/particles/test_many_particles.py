import numpy as np
import pytest

from pulsons import AccuracyWarning, Model, particles
from pulsons.core.store.files import cache_folder
from pulsons.particles._forces.peakon_sums import peakon_sums


@pytest.mark.parametrize("length", [None, 3.0])
def test_linear_sums_equal_all_pairs_in_any_order(length):
    random = np.random.default_rng(0)
    q, p = np.round(random.normal(0, 4, (200, 3)) * 8) / 8, random.normal(size=(200, 3))  # with many ties
    gaps = q[:, None] - q + np.reshape([0] if length is None else length * np.arange(-30, 31), (-1, 1, 1, 1))
    terms = p * np.exp(-abs(gaps) / 0.7)
    expected = terms.sum(axis=(0, 2)), (-np.sign(gaps) / 0.7 * terms).sum(axis=(0, 2))
    np.testing.assert_allclose(peakon_sums(q, p, 0.7, length), expected, atol=1e-11)


def test_peakons_that_change_order_keep_total_momentum():
    model = Model(q=np.arange(30.0), p=np.linspace(2, 1, 30), noise="independent", parameters={"beta": 1})
    result = particles.simulate(model, 2, paths=3)
    assert result["p_crossed"] == 1
    np.testing.assert_allclose(result["final_p"].sum("particle"), 45, rtol=1e-13)


def test_peakons_within_round_off_of_each_other_move_as_one():
    cluster = Model(q=[*(5 + 1e-15 * np.arange(20)), 8], p=[0.1] * 20 + [1], xi="0.3*sin(x)")
    many, two = (particles.simulate(each, 3, paths=8) for each in (cluster, cluster.replace(q=[5, 8], p=[2, 1])))
    assert many["stopped_paths"] == 0 and many["p_met"] == 0
    np.testing.assert_allclose(many["final_q"][:, [7, 20]], two["final_q"], atol=1e-8)


def test_many_pulsons_of_both_signs_stop_when_they_collide():
    with pytest.warns(AccuracyWarning, match="head-on"):
        result = particles.simulate(
            Model(length=10, u0="-sin(2*pi*x/10)"), 3, dt=0.01, count=200, integrator="midpoint"
        )
    assert 1.7 < result["stop_time"] < 1.9 and result["p_met"] == 0


def test_compiling_does_not_depend_on_the_count():
    model = Model(kernel="gaussian", m0="exp(-x^2/4)", xi="0.1*sin(x)")
    particles.simulate(model, 0.04, count=20)
    before = set((cache_folder() / "lanes").iterdir())
    assert particles.simulate(model, 0.04, count=1000).sizes["particle"] == 1000
    assert before == set((cache_folder() / "lanes").iterdir())


@pytest.mark.parametrize(
    ("count", "dimension", "kernel"),
    [(2, 2, "peakon"), (2, 3, "gaussian"), (12, 2, "gaussian"), (9, 3, "(1 + |x|)*exp(-|x|)")],
)
def test_momentum_and_angular_momentum(count, dimension, kernel):
    random = np.random.default_rng(1)
    q, p = random.normal(0, 1, (count, dimension)), random.normal(1, 0.3, (count, dimension))
    rotation = [["-0.3*y", "0.3*x", "0"][:dimension]]
    turned, pushed = (
        particles.simulate(Model(kernel=kernel, q=q, p=p, xi=xi), 1, paths=3, integrator="midpoint")
        for xi in (rotation, [[0.4] * dimension])
    )
    np.testing.assert_allclose(pushed["final_p"].sum("particle"), np.tile(p.sum(axis=0), (3, 1)), rtol=1e-12)
    for end_q, end_p in zip(turned["final_q"].values, turned["final_p"].values):
        assert abs(end_p - p).max() > 0.05
        assert (end_q[:, 0] @ end_p[:, 1] - end_q[:, 1] @ end_p[:, 0]) == pytest.approx(
            q[:, 0] @ p[:, 1] - q[:, 1] @ p[:, 0], abs=1e-10
        )


@pytest.mark.parametrize("count", [2, 8])
def test_a_start_on_a_line_gives_the_one_dimensional_answer(count):
    q, p, direction = 1.5 * np.arange(count), np.linspace(2, 1, count), np.array([2, -1, 2]) / 3
    line = particles.simulate(Model(kernel="gaussian", q=q, p=p, xi=[0.5]), 2, paths=2)
    space = particles.simulate(
        Model(kernel="gaussian", q=np.outer(q, direction), p=np.outer(p, direction), xi=[0.5 * direction]), 2, paths=2
    )
    np.testing.assert_allclose(space["final_q"], line["final_q"].values[..., None] * direction, atol=1e-9)


def test_landmark_forces_spread_the_total_momentum():
    model = Model(
        kernel="gaussian", q=[[0, 0], [3, 0]], p=[[1, 0], [1, 1]], noise="landmark", parameters={"sigma": 0.1}
    )
    total = particles.simulate(model, 1, paths=4000)["final_p"].sum("particle")
    np.testing.assert_allclose(total.var("path"), 2 * 0.1**2, rtol=4 * np.sqrt(2 / 4000))
