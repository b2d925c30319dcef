import numpy as np
import pytest
import xarray as xr

from pulsons import AccuracyWarning, Model, UnsupportedError, brownian_increments, compare, spde
from pulsons.lab.compare.fields import judge
from pulsons.lab.validation._fields import COLLISION, HUMP, MODES, error_against_particles


def test_the_collision_without_noise():
    errors = [error_against_particles(COLLISION.replace(xi=[]), 12, points) for points in (1024, 2048, 4096)]
    assert errors[1] < 6e-3 and np.log2(errors[0] / errors[2]) / 2 > 1.3


def test_smooth_data_after_peakons_form():
    assert error_against_particles(HUMP, 15, 2048, 2, 2000) < 1e-2


def test_the_gaussian_kernel_meets_the_trial_figures():
    """The bounds are what an independent trial program reached, to the one digit that it reported."""
    smooth = Model(kernel="gaussian", length=40, m0="0.6*exp(-(x - 10)^2/9)", xi=MODES)
    assert error_against_particles(smooth, 10, 2048, 4, 300) < 2.5e-5
    assert error_against_particles(COLLISION.replace(kernel="gaussian", xi=[]), 12, 4096) < 1.05e-3


@pytest.mark.parametrize(
    "changes",
    [
        {"alpha": 2, "xi": "bumps(3, 0.2, 4)"},
        {"kernel": "sech(x)^2", "xi": "fourier(2, 0.1)"},
        {"xi": [], "noise": "0.3*(p1 + p2)", "q": [39.9, 47]},
    ],
)
def test_compare_agrees_on_other_models(changes):
    result = compare(COLLISION.replace(**changes), 5, spde={"paths": 2, "save_every": 1})
    assert result["agree"] and result["relative_l2_error"] < 1.5e-2


def test_compare_fails_on_a_different_noise():
    grid = spde.solve(COLLISION, 5, points=2048, save_every=1)
    assert not judge(COLLISION.replace(xi=[f"1.1*{each}" for each in MODES]), grid, None)[0]["agree"]


def test_invariants_and_peaks_without_noise():
    result = spde.solve(Model(length=40, alpha=0.8, q=[5, 25], p=[2, -0.7]), 2, points=2048, times=[0])
    np.testing.assert_allclose(result["momentum"], 1.3, rtol=1e-12)
    np.testing.assert_allclose(result["energy"], (4 + 0.49) / 2, rtol=1e-8)
    np.testing.assert_allclose(result["peak_q"][0, -1], [9, 23.6], atol=5e-3)
    np.testing.assert_allclose(result["peak_p"][0, -1], [2, -0.7], rtol=5e-3)
    assert (result["peak_count"] == 2).all() and result["p_broken"] == 0
    assert result["least_slope"][0, -1] == pytest.approx(-2 / 0.8, rel=0.15)


def test_the_time_of_wave_breaking():
    speed = np.sqrt(1 - np.exp(-10))  # a peakon and an antipeakon meet at atanh(speed)/speed
    result = spde.solve(Model(length=40, q=[15, 25], p=[1, -1]), 7, points=2048, times=[0])
    assert result["mean_breaking_time"] == pytest.approx(np.arctanh(speed) / speed, abs=0.02)


def test_u0_and_m0_are_the_same_data():
    from_u, from_m = (
        Model(length=10, alpha=0.7, **data)
        for data in ({"u0": "2 + sin(pi*x/5)"}, {"m0": "(2 + (1 + (0.7*pi/5)^2)*sin(pi*x/5))/1.4"})
    )
    np.testing.assert_allclose(*(spde.solve(each, 0.5, points=128)["u"] for each in (from_u, from_m)), atol=1e-12)


def test_with_u_zero_constant_noise_makes_the_mean_of_m_diffuse():
    model = Model(kernel="0", length=2 * np.pi, m0="cos(x)", xi=[0.8])
    result = spde.solve(model, 1, points=32, dt=0.25, paths=1000, times=[1], check_resolution=False)
    assert (abs(result["mean_m"] - np.exp(-0.32) * np.cos(result["x"])) < 4 * result["mean_m_se"]).all()


def test_ensembles():
    settings = {"points": 512, "samples": 5, "save_every": 0.5}
    one, two = (spde.solve(HUMP, 1, paths=5, seed=2, threads=n, **settings) for n in (1, 2))
    xr.testing.assert_identical(one, two)
    np.testing.assert_allclose(one["mean_u"], one["u"].mean("sample"), atol=1e-14)
    np.testing.assert_allclose(one["var_u"], one["u"].var("sample", ddof=1), atol=1e-14)
    own = spde.solve(HUMP, 1, increments=brownian_increments(1, 0.02, paths=5, processes=3, seed=2), **settings)
    np.testing.assert_array_equal(own["u"], one["u"])


def test_a_coarse_grid_is_flagged():
    with pytest.warns(AccuracyWarning, match="under-resolved"):
        spde.solve(COLLISION, 12, points=256)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"noise": "p2"}, "not of transport type"),
        ({"noise": "p1*q2 + p2*q1"}, "not of transport type"),
        ({"length": None}, "periodic domain"),
        ({"noise": "independent", "parameters": {"beta": 1}}, "not of transport type"),
        ({"q_std": 1}, "q_std"),
    ],
)
def test_refusals(changes, reason):
    with pytest.raises(UnsupportedError, match=reason):
        spde.solve(COLLISION.replace(**changes), 1)
