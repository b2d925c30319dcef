import numpy as np
import pytest
from reference import STRONG
from scipy.optimize import fixed_point

from pulsons import InputError, Model, brownian_increments, particles
from pulsons.lab.exact import convergence, observed_order, peakons
from pulsons.particles import _ensemble
from pulsons.particles._integrators import INTEGRATORS

each_integrator = pytest.mark.parametrize("name", INTEGRATORS)


def final(result):
    return np.concatenate([result["final_q"], result["final_p"]], axis=1)


def test_svi_is_the_papers_scheme():
    """A plain twin, written from the paper's equations, with h1 = 1.5 p2 and h2 = 0.3 q1 - 0.2 p1."""
    dt, dw = 0.05, brownian_increments(7, 0.05, processes=2, seed=5)[0]
    padded = np.vstack([[0, 0], dw, [0, 0]])
    mean_dw = (padded[1:] + padded[:-1]) / 2
    q, p = np.array([0.0, 4.0]), np.array([4.0, 3.0])

    def kernel(q):
        return np.exp(-((q[:, None] - q) ** 2))

    for k in range(len(dw)):
        base = q + mean_dw[k] @ [[0, 1.5], [-0.2, 0]]
        q = fixed_point(lambda new, base=base, p=p: base + dt * kernel(new) @ p, q, xtol=1e-15, method="iteration")
        p = p + dt * p * ((2 * (q[:, None] - q) * kernel(q)) @ p) - mean_dw[k + 1] @ [[0, 0], [0.3, 0]]
    model = Model(kernel="gaussian", q=[0, 4], p=[4, 3], noise=["1.5*p2", "0.3*q1 - 0.2*p1"])
    np.testing.assert_allclose(final(particles.simulate(model, 7, dt=dt, paths=1, seed=5))[0], [*q, *p], atol=1e-9)


def test_svi_on_one_pulson_has_the_known_errors():
    errors = convergence("pulson", "svi", 0.2, 2, 20_000)
    assert (abs(errors["strong"] - 4 * np.sqrt(errors["dt"] / (2 * np.pi))) < 4 * errors["strong_se"]).all()
    assert (abs(errors["variance"] - 0.75 * 16 * errors["dt"]) < 4 * errors["variance_se"]).all()
    assert (errors["mean"] < 1e-12).all()


def test_svi_on_the_vortices():
    errors = convergence("vortices", "svi", 0.2, 4, 8000)
    np.testing.assert_allclose(errors["strong"], list(STRONG["vortices"].values()), rtol=0.06)
    assert observed_order(errors["strong"]) == pytest.approx(INTEGRATORS["svi"].strong_order, abs=0.1)
    assert observed_order(errors["mean"][2:]) == pytest.approx(
        INTEGRATORS["svi"].weak_order, abs=0.1
    )  # before, dt^2 shows


def test_svi_fails_on_kubo_and_is_refused_there():
    np.testing.assert_allclose(
        convergence("kubo", "svi", 0.1, 4, 4000)["strong"][::2], list(STRONG["kubo"].values()), rtol=0.06
    )
    with pytest.raises(InputError, match="midpoint"):
        particles.simulate(Model(hamiltonian="kubo"), 1, integrator="svi")


@pytest.mark.parametrize("name", ["midpoint", "stormer-verlet"])
def test_orders_on_kubo(name):
    errors = convergence("kubo", name, 0.025, 3, 4000)
    assert errors["strong"][-1] < 0.05
    assert observed_order(errors["strong"]) == pytest.approx(INTEGRATORS[name].strong_order, abs=0.1)

    # The step is linear, so E z(T) is a power of its mean matrix, which quadrature gives without sampling noise.
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    exact, weak = 4 * np.exp(-3.2) * np.array([np.sin(6.4), np.cos(6.4)]), []
    for dt in errors["dt"].values:
        columns = []
        for q, p in np.eye(2):
            model = Model(hamiltonian="kubo", q=q, p=p)
            step = particles.simulate(model, dt, dt=dt, integrator=name, increments=np.sqrt(dt) * nodes[:, None])
            columns.append(weights @ final(step) / weights.sum())
        weak.append(np.linalg.norm(np.linalg.matrix_power(np.transpose(columns), round(6.4 / dt)) @ [0, 4] - exact))
    assert observed_order(errors["mean"].copy(data=weak)) == pytest.approx(INTEGRATORS[name].weak_order, abs=0.1)


@pytest.mark.parametrize("name", ["midpoint", "stormer-verlet"])
def test_strong_order_is_one_half_for_noise_that_does_not_commute(name):
    model, steps = Model(q=[0], p=[1], xi=["0.7*sin(x)", "0.7*cos(x)"]), 2.0 ** -np.arange(6, 11)
    ends = [final(particles.simulate(model, 1, dt=dt, paths=4000, integrator=name, samples=0)) for dt in steps]
    changes = np.linalg.norm(np.diff(ends, axis=0), axis=2).mean(axis=1)
    assert np.polyfit(np.log(steps[1:]), np.log(changes), 1)[0] == pytest.approx(0.5, abs=0.1)


@each_integrator
def test_the_map_is_symplectic(name):
    noise = ["1.5*p2", "0.4*q1"] if name == "svi" else ["p2*exp(-(q2 - q1)^2/4)", "0.3*p1*sin(q1)"]
    model, h = Model(kernel="gaussian", q=[0, 1], p=[3, 2], noise=noise), 1e-5
    starts = np.append(model.q, model.p) + h * np.vstack([np.eye(4), -np.eye(4)])
    same = brownian_increments(0.5, 0.05, processes=2).repeat(8, axis=0)
    ends = final(
        particles.simulate(model, 0.5, dt=0.05, integrator=name, increments=same, starts=(starts[:, :2], starts[:, 2:]))
    )
    jacobian, form = (ends[:4] - ends[4:]).T / (2 * h), np.kron([[0, 1], [-1, 0]], np.eye(2))
    assert abs(jacobian - np.eye(4)).max() > 0.1
    np.testing.assert_allclose(jacobian.T @ form @ jacobian, form, atol=1e-6)


@each_integrator
@pytest.mark.parametrize("speeds", [[2, 1, 0.4], [3, 2.4, 1.9, 1.5, 1.1, 0.8, 0.5]], ids=["lanes", "arrays"])
def test_peakons_converge_to_the_closed_form(name, speeds):
    (q, p), exact = (peakons(speeds, [1.0] * len(speeds), t) for t in (-1, 1))
    errors = [
        abs(final(particles.simulate(Model(q=q, p=p), 2, dt=dt, integrator=name)) - np.ravel(exact)).max()
        for dt in (0.02, 0.01)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1 if name == "svi" else 2, abs=0.1)
    assert errors[1] < (0.03 if name == "svi" else 3e-4)


@each_integrator
def test_uniform_noise_shifts_the_deterministic_solution(name, pair):
    noisy, calm = (
        particles.simulate(pair.replace(noise="uniform", parameters={"beta": b}), 8, paths=20, integrator=name)
        for b in (4, 0)
    )
    dw = brownian_increments(8, 0.02, paths=20)
    np.testing.assert_allclose(
        noisy["final_q"] - calm["final_q"],
        np.tile(4 * (dw.sum(axis=1) - INTEGRATORS[name].lag * dw[:, -1]), 2),
        atol=1e-9,
    )
    assert noisy["p_met"] == 0


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("svi", {"noise": ["independent", "0.1*q3"]}),
        ("midpoint", {"kernel": "peakon", "length": 7, "xi": "fourier(1, 0.2)", "noise": "p2"}),
        ("stormer-verlet", {"kernel": "1/(1 + x^2)", "noise": ["independent"]}),
        (
            "midpoint",
            {"q": [[0, 0], [1, 1]], "p": [[1, 0], [0, 1]], "noise": "landmark", "xi": [["0.1*y", "0.1*sin(x)"]]},
        ),
        ("midpoint", {"kernel": None, "hamiltonian": "(p1^2 + p2^2 + p3^2)/2 - cos(q1 - q2)", "noise": "0.2*q3*p1"}),
    ],
)
def test_the_two_engines_agree(name, changes, monkeypatch):
    model = Model(
        **{"kernel": "gaussian", "q": [0, 2, 5], "p": [3, 2, 2.5], "parameters": {"beta": 1, "sigma": 0.1}} | changes
    )
    lanes = particles.simulate(model, 1.5, paths=24, integrator=name)
    monkeypatch.setattr(_ensemble, "MAX_FREEDOM", 0)
    arrays = particles.simulate(model, 1.5, paths=24, integrator=name)
    for key in ("final_q", "final_p", "mean_hamiltonian_t", "mean_momentum_t_se", "first_crossing", "first_pair"):
        if key in lanes:
            np.testing.assert_allclose(arrays[key], lanes[key], atol=1e-8, err_msg=key)
