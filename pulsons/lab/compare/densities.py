"""Monte Carlo against the Fokker-Planck equation.

Each figure may differ by its sampling error, plus its step's error, plus its mesh error.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import pulsons.fokker_planck as fokker_planck
import pulsons.particles as particles
from pulsons.core import moments, tails
from pulsons.core.errors import InputError
from pulsons.core.model.model import Model
from pulsons.core.store.results import flags_of

HEADLINE = ("agree", "check", "particles", "fokker_planck", "difference", "allowed", "passed", "paths", "dt")
DEFAULT_PATHS = 50_000
#: Standard errors allowed. Over a dozen checks, right answers then disagree about once in 1,000 runs.
_SIGMAS = 4.0
#: A distribution function that is less certain than this, sampling aside, confirms nothing.
_VAGUE = 0.05
#: A law without spread is a step, whose place is known to this share of itself.
_BLUR = 1e-6
#: The `status` of a path that stopped in a head-on collision.
_COLLIDED = 1


class Check(NamedTuple):
    name: str
    sampled: float
    solved: float
    sampling: float
    step: float
    mesh: float


def run(
    model: Model, t_end: float, tables: dict[str, dict[str, Any]], checkpoint: str | Path | None
) -> tuple[xr.Dataset, list[str]]:
    density = fokker_planck.solve(model, t_end, checkpoint=checkpoint, **tables["fokker_planck"])
    return judge(ensemble_for(model, t_end, tables["particles"], checkpoint), density)


def ensemble_for(model: Model, t_end: float, given: dict[str, Any], checkpoint: str | Path | None = None) -> xr.Dataset:
    """A run with chosen steps."""
    kept = {key: given[key] for key in ("paths", "tolerance", "seed", "threads") if key in given}
    settings: dict[str, Any] = ({} if "tolerance" in kept else {"paths": DEFAULT_PATHS}) | kept
    return particles.simulate(model, t_end, checkpoint=checkpoint, samples=0, times=[t_end], **settings)


def judge(ensemble: xr.Dataset, density: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    if "mean_q_error" not in ensemble:
        raise InputError("a comparison needs more than one path; raise particles.paths.")
    laws = [name for name in ("gap", "q1", "q2") if f"{name}_cdf" in density]
    distances = [_distribution_check(name, ensemble, density) for name in laws]
    has_mean = np.isfinite(density["p1_wasserstein_error"][-1])
    momentum = _momentum_check(ensemble, density) if has_mean else _distribution_check("p1", ensemble, density)
    checks = [*_figure_checks(ensemble, density), *_collision_checks(ensemble, density), *distances, momentum]
    names, *columns = zip(*checks)
    sampled, solved, sampling, step, mesh = map(np.array, columns)
    difference, allowed = abs(sampled - solved), sampling + step + mesh
    flags = flags_of(ensemble) + flags_of(density)
    if not (conclusive := distances[0].step + distances[0].mesh < _VAGUE + distances[0].sampling):
        flags.append("no verdict: the time-step and mesh errors are too large to confirm anything.")
    table = {"particles": sampled, "fokker_planck": solved, "difference": difference, "allowed": allowed}
    table |= {"passed": difference <= allowed, "sampling_allowance": sampling, "step_change": step, "mesh_error": mesh}
    result = xr.Dataset({key: ("check", values) for key, values in table.items()}, {"check": np.array(names)})
    result["agree"], result["paths"] = conclusive and bool(result["passed"].all()), ensemble["paths"]
    result["dt"] = np.nan  # the steps vary
    for name in [*laws, "p1", "crossing_time"]:
        if f"{name}_density" in density:
            result.update(_overlay(name, ensemble, density))
    return result, flags


def _samples(name: str, ensemble: xr.Dataset) -> np.ndarray:
    """The sorted values of one coordinate, over the paths that have one."""
    if name == "crossing_time":
        return np.sort(ensemble["first_crossing"].dropna("path").values)
    z = ensemble["final_p" if name == "p1" else "final_q"].values[ensemble["status"].values == 0]
    return np.sort(z[:, 1] - z[:, 0] if name == "gap" else z[:, int(name[1]) - 1])


def _cdf(name: str, ensemble: xr.Dataset, points: np.ndarray) -> np.ndarray:
    values = _samples(name, ensemble)
    return values.searchsorted(points, side="right") / max(values.size, 1)


def _step_error(ensemble: xr.Dataset, key: str) -> np.ndarray:
    """What a figure's error holds beyond that of sampling."""
    return (ensemble[f"{key}_error"] - moments.SIGMAS * ensemble[f"{key}_se"]).values.clip(0)


def _step_error_of_law(ensemble: xr.Dataset) -> float:
    """A distribution function's bias is below half of a probability's standard error, like any other."""
    return 0.25 / math.sqrt(int(ensemble["paths"]))


def _figure_checks(ensemble: xr.Dataset, density: xr.Dataset) -> list[Check]:
    checks, paths = [], int(ensemble["paths"])
    for key in density.attrs["summary"].split():
        if f"{key}_se" not in ensemble or (key == "mean_first_crossing" and not ensemble["p_met"] * paths >= 100):
            continue
        arrays = (
            np.atleast_1d(each)
            for each in (
                ensemble[key],
                density[key],
                ensemble[f"{key}_se"],
                _step_error(ensemble, key),
                density[f"{key}_error"],
            )
        )
        for index, (sampled, solved, error, step, mesh) in enumerate(zip(*arrays), 1):
            if key.startswith("p_"):  # a count of zero has no spread of its own
                error = (
                    max(error, math.sqrt(abs(solved * (1 - solved)) / paths))
                    + (1 + int(ensemble["stopped_paths"])) / paths
                )
            name = f"{key}{index}" if ensemble[key].ndim else key
            checks.append(Check(name, sampled, solved, _SIGMAS * error, step, mesh))
    return [check for check in checks if not np.isinf(check.mesh)]  # a moment that does not exist confirms nothing


def _collision_checks(ensemble: xr.Dataset, density: xr.Dataset) -> list[Check]:
    sampled, paths = float((ensemble["status"] == _COLLIDED).mean()), int(ensemble["paths"])
    solved = float(density.get("p_collided", 0))
    if not sampled and not solved:
        return []
    error = math.sqrt(max(sampled, solved) / paths) + 1 / paths
    return [Check("p_collided", sampled, solved, _SIGMAS * error, error / 2, float(density["p_collided_error"]))]


def _distribution_check(name: str, ensemble: xr.Dataset, density: xr.Dataset) -> Check:
    """The largest gap between distribution functions, against the Dvoretzky-Kiefer-Wolfowitz bound at 1e-4."""
    points, solved = density[name].values, density[f"{name}_cdf"].values[-1]
    below, above = (_cdf(name, ensemble, points + side * _BLUR * abs(points)) for side in (-1, 1))
    sampling = math.sqrt(math.log(2e4) / (2 * int(ensemble["paths"]))) + float(
        ensemble["stopped_paths"] / ensemble["paths"]
    )
    distance = np.maximum(below - solved, solved - above).max(initial=0)
    return Check(
        f"{name}_cdf_distance",
        distance,
        0.0,
        sampling,
        _step_error_of_law(ensemble),
        density[f"{name}_cdf_error"].values[-1],
    )


def _momentum_check(ensemble: xr.Dataset, density: xr.Dataset) -> Check:
    """p1's law can have an atom, so it is compared by the area between distribution functions."""
    p, solved = density["p1"].values, density["p1_cdf"].values[-1]
    now = _cdf("p1", ensemble, p)
    noise = np.sqrt(abs(solved * (1 - solved)) / int(ensemble["paths"]))
    distance, sampling, step = np.trapezoid([abs(now - solved), _SIGMAS * noise, noise / 2], p)
    atom = _BLUR * max(abs(float(density["mean_p"][0])), 1)  # the width of the one cell that holds a conserved momentum
    mesh = density["p1_wasserstein_error"].values[-1] + np.diff(now) @ np.diff(p) / 2 + atom
    return Check("p1_wasserstein_distance", distance, 0.0, sampling, step, mesh)


def _overlay(name: str, ensemble: xr.Dataset, density: xr.Dataset) -> xr.Dataset:
    values, solved = _samples(name, ensemble), density[f"{name}_density"]
    if values.size < 2 or np.ptp(values) < 1e-9 * abs(values).max():
        return xr.Dataset()
    quantiles = partial(np.quantile, values)
    low, high = quantiles([0.0005, 0.99]) if name == "crossing_time" else tails.bulk(quantiles, 0.0005)
    hits, edges = np.histogram(values, 70, (low, high))
    scale, bins = 1 / (values.size * (edges[1] - edges[0])), f"{name}_bin"
    variables = {
        f"{name}_density": (name, solved.values[-1] if solved.ndim > 1 else solved.values),
        f"{name}_sampled": (bins, hits * scale),
        f"{name}_sampled_se": (bins, np.sqrt(hits * (1 - hits / values.size)) * scale),
    }
    return xr.Dataset(variables, {name: density[name].values, bins: (edges[1:] + edges[:-1]) / 2})
