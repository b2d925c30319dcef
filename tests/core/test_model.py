import copy
import operator
import pickle

import numpy as np
import pytest

import pulsons
from pulsons import InputError, Model, particles
from pulsons.core.model import registry

START = {"q": [0, 10], "p": [4, 1], "parameters": {"beta": 2, "gamma": 4, "sigma": 1}}


@pytest.mark.parametrize(
    ("noise", "processes", "additive", "invariant"),
    [
        ("second", 1, True, True),
        ("independent", 2, True, True),
        ("uniform", 1, True, True),
        ("screened", 1, False, True),
        ("force", 1, True, False),
        ("gap-force", 1, False, True),
        ("landmark", 2, True, False),
        ("q1 - q2", 1, True, True),
        ("p1*exp(-(q1 - 50)^2)", 1, False, False),
    ],
)
def test_structure_of_the_noise(noise, processes, additive, invariant):
    model = Model(**START, noise=noise)
    assert (model.processes, model.is_additive, model.is_translation_invariant) == (processes, additive, invariant)


def test_ito_drift_of_the_kubo_oscillator():
    dq, dp = Model(hamiltonian="kubo", parameters={"beta": 3}).ito_drift([1], [2])
    assert (dq[0], dp[0]) == pytest.approx((2 - 4.5 * 1, -1 - 4.5 * 2))


@pytest.mark.parametrize(
    ("kernel", "on_line"), [("peakon", lambda x: np.exp(-abs(x) / 2)), ("gaussian", lambda x: np.exp(-(x**2) / 4))]
)
def test_a_periodised_kernel_is_the_sum_of_its_images(kernel, on_line):
    x = np.linspace(-12, 12, 49)
    summed = sum(on_line(x + 5 * j) for j in range(-40, 41))
    np.testing.assert_allclose(Model(kernel=kernel, alpha=2, length=5, q=0, p=1).kernel(x), summed, rtol=1e-13)


def test_a_typed_peakon_is_recognised():
    assert Model(kernel="exp(-2*|x|)", q=0, p=1).kernel.peakon_width == pytest.approx(0.5, rel=1e-14)
    assert Model(kernel="(1 + |x|)*exp(-|x|)", q=0, p=1).kernel.peakon_width is None


@pytest.mark.parametrize("domain", [{}, {"length": 40}])
@pytest.mark.parametrize(("kernel", "u0"), [("peakon", "exp(-(x - 20)^2/9)"), ("gaussian", "exp(-(x - 20)^2/9)")])
def test_sampled_pulsons_carry_u0(kernel, u0, domain):
    many, x = Model(kernel=kernel, alpha=0.8, u0=u0, **domain).sampled(1500), np.linspace(12, 28, 33)
    np.testing.assert_allclose(many.p @ many.kernel(x - many.q[:, None]), np.exp(-((x - 20) ** 2) / 9), atol=2e-4)


def test_samples_of_a_profile_equal_its_expression():
    x = np.linspace(0, 10, 201)
    u = 2 + np.sin(2 * np.pi * x / 10)
    expected = Model(length=10, m0="2 + sin(2*pi*x/10)").sampled(37).p
    for data in ({"m0": u[:-1]}, {"m0": u, "x": x}):
        np.testing.assert_allclose(Model(length=10, **data).sampled(37).p, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kernal": "peakon"}, "Did you mean 'kernel'"),
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"noise": "screend"}, "Did you mean 'screened'"),
        ({"noise": "beta*p3"}, "p1 and p2 only"),
        ({"p": [1]}, "2 entries.* has 1"),
        ({"q": [0, np.nan]}, "NaN"),
        ({"alpha": 0}, "greater than 0"),
        ({"alpha": float("nan")}, "finite"),
        ({"q": ["a", 1]}, "numbers"),
        ({"kernel": "exp(-x)"}, "not finite|even"),
        ({"kernel": "exp(-(x - 1)^2)"}, "even"),
        ({"kernel": "1/|x|"}, "not finite"),
        ({"length": 40, "xi": "0.1*x"}, "not periodic"),
        ({"xi": "fourier(2)"}, "periodic domain"),
        ({"u0": "sech(x)"}, "keep one"),
        ({"length": 9, "xi": "fourier(mode=2)"}, "do not fit"),
        ({"parameters": {"alpha": 1}}, "model.alpha"),
        ({"q_std": -1}, "negative"),
        ({"parameters": {"beta": True}}, "number"),
        ({"noise": [None]}, "in quotes"),
        ({"length": 9, "xi": "furier(2)"}, "'fourier'"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(InputError, match=message):
        Model(**START | changes)


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: operator.setitem(model.parameters, "beta", 3),
        lambda model: model.parameters.update(beta=3),
        lambda model: model.parameters.pop("beta"),
        lambda model: operator.setitem(model.q, 0, 1.0),
        lambda model: operator.iadd(model.p, 1.0),
        lambda model: setattr(model, "alpha", 2),
        lambda model: delattr(model, "q"),
    ],
)
def test_an_edit_in_place_is_refused(edit, pair):
    before = pair.to_dict()
    with pytest.raises(InputError, match=r"model\.replace"):
        edit(pair)
    assert pair.to_dict() == before and pair.parameters == {"beta": 2.5}


def test_a_model_is_a_value(pair):
    twin = pickle.loads(pickle.dumps(pair))
    assert twin == pair == copy.deepcopy(pair) and hash(twin) == hash(pair) and pair != pair.replace(alpha=2)
    own = pair.q.copy()
    own[0] = 1
    own += 1
    pair.to_dict()["parameters"]["beta"] = 3
    assert own.tolist() == [2, 11] and pair == twin


def test_registered_names_are_written_out_in_results(monkeypatch):
    for table in ("KERNELS", "POTENTIALS", "FIELDS"):
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))
    pulsons.register_kernel("bell", "sech(x/alpha)^2")
    pulsons.register_potential("wobble", "beta*p*cos(q/3)/7", repeat="each")
    pulsons.register_field("wave", lambda length, k: [f"0.1*sin({k}*x)"])
    model = Model(**START, kernel="bell", noise="wobble", xi="wave(gamma)")
    plain, first = model.to_dict(), particles.simulate(model, 1, paths=4)
    monkeypatch.undo()
    np.testing.assert_allclose(particles.simulate(Model(**plain), 1, paths=4)["final_q"], first["final_q"], rtol=1e-12)
    with pytest.raises(InputError, match="built in"):
        pulsons.register_kernel("peakon", "exp(-x^2)")
