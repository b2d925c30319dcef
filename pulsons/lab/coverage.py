"""Do the error bars of default particle runs cover the equation's values? Random models, with known answers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import pulsons.fokker_planck as fokker_planck
import pulsons.particles as particles
from pulsons.core.model.model import Model
from pulsons.lab.exact import exact_state

_KERNELS = ("gaussian", "peakon", "sech(x/alpha)^2", "(1 + abs(x)/alpha)*exp(-abs(x)/alpha)")
_FIGURES = ("p_crossed", "p_met", "mean_first_crossing", "mean_gap", "mean_q", "mean_p", "var_q", "var_p")


class Trial(NamedTuple):
    """One figure's distance from the known value, less that value's own error; its KEY_error; its standard error."""

    key: str
    miss: float
    error: float
    se: float


def pair_trials(seed: int, paths: int | None = None) -> Iterator[Trial]:
    """A random pair with additive noise, against Fokker-Planck."""
    random = np.random.default_rng(seed)
    alpha, slow, beta = random.uniform([0.5, 0.5, 1.0], [1.5, 1.5, 4.0])
    model = Model(
        kernel=_KERNELS[seed % len(_KERNELS)],
        alpha=alpha,
        q=[0, random.uniform(3, 10)],
        p=[slow * random.uniform(1, 4), slow],
        noise=[f"{beta}*p2", f"{beta * random.uniform(0.3, 1)}*p1"][: random.integers(1, 3)],
    )
    t_end = round(random.uniform(5, 40))
    solved = fokker_planck.solve(model, t_end, tolerance=3e-4)
    known = {key: (solved[key].values, solved[f"{key}_error"].values) for key in _FIGURES}
    return _trials(model, t_end, seed, paths, known)


def closed_form_trials(seed: int, paths: int | None = None) -> Iterator[Trial]:
    """The Kubo oscillator, the vortices or xi = beta x, whose state is a known function of W(t)."""
    random, name = np.random.default_rng(seed), ("kubo", "vortices", "stretching")[seed % 3]
    beta, t_end = random.uniform(0.2, 0.8), round(random.uniform(1, 6 if seed % 3 < 2 else 2), 1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    w, weights = np.sqrt(t_end) * nodes, weights / weights.sum()
    if name == "stretching":  # p = exp(-beta W), and E q follows from q = exp(beta W) (1 + the integral of p^2)
        model, rate = Model(q=[1], p=[1], xi=f"{beta}*x"), beta**2 / 2
        known = {"mean_p": np.exp(rate * t_end), "mean_q": np.exp(rate * t_end) * (1 + t_end)}
    else:
        model = Model(hamiltonian=name, parameters={"beta": beta})
        known = {}
        for half, values in zip("qp", np.split(exact_state(name, model, t_end, w), 2)):
            known |= {f"mean_{half}": values @ weights, f"var_{half}": values**2 @ weights - (values @ weights) ** 2}
    return _trials(model, t_end, seed, paths, {key: (value, 0.0) for key, value in known.items()})


def _trials(model: Model, t_end: float, seed: int, paths: int | None, known: dict[str, tuple]) -> Iterator[Trial]:
    result = particles.simulate(model, t_end, seed=seed, paths=paths)
    for key, (value, own_error) in known.items():
        miss = np.maximum(abs(result[key].values - value) - own_error, 0)
        for entry in zip(*map(np.ravel, (miss, result[f"{key}_error"].values, result[f"{key}_se"].values))):
            if np.isfinite(entry).all():
                yield Trial(key, *entry)
