import numpy as np
import pytest
from reference import STRONG
from scipy.optimize import fixed_point

from pulsons import InputError, Model, brownian_increments, particles
from pulsons.core.store.results import scenario_of
from pulsons.lab.exact import convergence, observed_order, peakons
from pulsons.particles._integrators import INTEGRATORS

# These tests are about given steps, whatever their bias. test_chosen_steps.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore:the step dt = ")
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
    np.testing.assert_allclose(
        final(particles.simulate(model, 7, dt=dt, integrator="svi", paths=1, seed=5))[0], [*q, *p], atol=1e-9
    )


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


@pytest.mark.parametrize("name", ["midpoint", "stormer-verlet", "splitting"])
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


@pytest.mark.parametrize("name", ["midpoint", "stormer-verlet", "splitting"])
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
@pytest.mark.parametrize("speeds", [[2, 1, 0.4], [3, 2.4, 1.9, 1.5, 1.1, 0.8, 0.5]], ids=["three", "seven"])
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


def test_splitting_has_strong_order_1_and_weak_order_2_for_additive_noise():
    model, steps = Model(hamiltonian="(p1^2 + q1^2)/2", q=[1], p=[0], noise="q1"), 2.0 ** -np.arange(2, 6)
    ends = [final(particles.simulate(model, 2, dt=dt, paths=4000, integrator="splitting")) for dt in steps / 4]
    changes = np.linalg.norm(np.diff(ends, axis=0), axis=2).mean(axis=1)
    assert np.polyfit(np.log(steps[1:]), np.log(changes), 1)[0] == pytest.approx(1, abs=0.1)

    # The scheme is linear, so Var q is the sum of the squared responses to each increment, without sampling noise.
    weak = []
    for dt in steps:
        impulses = np.sqrt(dt) * np.eye(round(2 / dt))
        q = particles.simulate(model.replace(q=[0]), 2, dt=dt, increments=impulses, integrator="splitting")["final_q"]
        weak.append(abs(float((q**2).sum()) - (1 - np.sin(4) / 4)))
    assert np.polyfit(np.log(steps), np.log(weak), 1)[0] == pytest.approx(2, abs=0.1) and weak[-1] < 1e-3


def test_auto_never_takes_svi(pair):
    for model, name in (
        (pair, "splitting"),
        (pair.replace(noise=[]), "midpoint"),
        (Model(hamiltonian="kubo"), "midpoint"),
    ):
        assert scenario_of(particles.simulate(model, 0.1, dt=0.02, paths=2))["particles"]["integrator"] == name
