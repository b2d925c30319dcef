"""Solutions that are known in closed form, and errors of the integrators against them."""

from itertools import combinations
from math import prod

import numpy as np
import xarray as xr

import pulsons.particles as particles
from pulsons.core.model.model import Model
from pulsons.core.moments import estimate
from pulsons.core.store.results import unwarned
from pulsons.core.time.brownian import brownian_increments

#: The paper's three convergence tests: Model's arguments, and the final time.
TEST_PROBLEMS: dict[str, tuple[dict, float]] = {
    "pulson": ({"kernel": "gaussian", "q": [0], "p": [4], "noise": "beta*p1", "parameters": {"beta": 4}}, 2.0),
    "vortices": ({"hamiltonian": "vortices"}, 6.4),
    "kubo": ({"hamiltonian": "kubo"}, 6.4),
}


def peakons(speeds: list[float], weights: list[float], t: float) -> tuple[np.ndarray, np.ndarray]:
    """q and p of N peakons with alpha = 1 and no noise (Beals, Sattinger and Szmigielski's formulas)."""
    lam, b = 1 / np.array(speeds), np.array(weights) * np.exp(t * np.array(speeds))

    def minor(k: int, power: int) -> float:
        return sum(
            prod(lam[i] ** power * b[i] for i in subset)
            * prod((lam[i] - lam[j]) ** 2 for i, j in combinations(subset, 2))
            for subset in combinations(range(len(b)), k)
        )

    ks = range(len(b), 0, -1)
    q = [np.log(minor(k, 0) / minor(k - 1, 2)) for k in ks]
    return np.array(q), np.array([minor(k, 0) * minor(k - 1, 2) / (minor(k, 1) * minor(k - 1, 1)) for k in ks])


def exact_state(name: str, model: Model, t: float, w: np.ndarray) -> np.ndarray:
    """(q and p, path) of a test problem at time t, given W(t). These are the paper's formulas."""
    beta, q, p = model.parameters["beta"], model.q[0], model.p[0]
    if name == "pulson":
        return np.array([q + p * t + beta * w, p + 0 * w])
    if name == "kubo":
        sine, cosine = np.sin(t + beta * w), np.cos(t + beta * w)
        return np.array([p * sine + q * cosine, p * cosine - q * sine])
    gamma = np.array([[model.parameters["Gamma1"]], [model.parameters["Gamma2"]]])
    scale, radius, angle = np.sqrt(abs(gamma)), gamma[::-1] * [[1], [-1]] / gamma.sum(), gamma.sum() * t / (2 * np.pi)
    along = np.sign(gamma) * scale * (radius * np.cos(angle) + model.parameters["gamma"] * w)
    return np.vstack([along, scale * (radius * np.sin(angle) - beta * w)])


def convergence(name: str, integrator: str, largest: float, halvings: int, paths: int) -> xr.Dataset:
    """The strong error E|z - exact|, the mean error |E(z - exact)|, and the error of Var q1, as dt halves.

    Paths come in mirrored pairs, which takes the sampling noise out of the mean error where the noise is additive.
    """
    arguments, t_end = TEST_PROBLEMS[name]
    model, steps = Model(**arguments), largest / 2.0 ** np.arange(halvings + 1)
    w = brownian_increments(t_end, largest, paths=paths // 2, seed=1).sum(axis=(1, 2))
    exact, everyone, rows = exact_state(name, model, t_end, np.outer(w, [1, -1]).ravel()), np.ones(paths, bool), []
    for dt in steps:
        with unwarned():
            result = particles.simulate(
                model, t_end, dt=dt, paths=paths, seed=1, antithetic=True, integrator=integrator,
                allow_divergent=True, check_step=False, samples=0, times=[t_end],
            )  # fmt: skip
        z = np.vstack([result["final_q"].T, result["final_p"].T])
        squares = (z[0] - z[0].mean()) ** 2 - (exact[0] - exact[0].mean()) ** 2
        figures = (estimate(each, everyone, True) for each in (np.linalg.norm(z - exact, axis=0), z - exact, squares))
        rows.append([np.linalg.norm(part) for figure in figures for part in (figure.value, figure.se)])
    names = [kind + suffix for kind in ("strong", "mean", "variance") for suffix in ("", "_se")]
    return xr.Dataset({key: ("dt", column) for key, column in zip(names, np.transpose(rows))}, {"dt": steps})


def observed_order(errors: xr.DataArray) -> float:
    """The slope of log error against log dt."""
    return float(np.polyfit(np.log(errors["dt"]), np.log(errors), 1)[0])
