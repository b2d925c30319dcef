"""The grid solver against particles, on the same Brownian paths."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pulsons.particles as particles
import pulsons.spde as spde
from pulsons.core.model.model import Model
from pulsons.core.store.results import flags_of, scenario_of
from pulsons.core.time.brownian import brownian_increments

HEADLINE = ("agree", "relative_l2_error", "largest_error", "allowed", "paths", "stopped_paths")
#: The particles' step, as a share of the time in which u crosses the kernel's width: for a few, and for many.
_STEP_FEW, _STEP_MANY = 0.002, 0.01
#: Particles to a kernel's width. Peakons converge at order 2 in their spacing, and smooth kernels far faster.
_PEAKONS, _PULSONS = 64, 10
_TRACKS = 60


def run(
    model: Model, t_end: float, tables: dict[str, dict[str, Any]], checkpoint: str | Path | None
) -> tuple[xr.Dataset, list[str]]:
    settings: dict[str, Any] = tables["spde"] | {"check_resolution": True, "frozen": False}
    grid = spde.solve(model, t_end, checkpoint=checkpoint, **(settings | {"samples": settings.get("paths", 1)}))
    return judge(model, grid, tables["particles"].get("count"))


def judge(model: Model, grid: xr.Dataset, count: int | None) -> tuple[xr.Dataset, list[str]]:
    """The error may be twice the sum of each side's change on coarsening, and must be within the tolerance."""
    assert model.kernel is not None and model.length is not None
    settings, width = scenario_of(grid)["spde"], model.kernel.width
    count = int(count or math.ceil(model.length / width * (_PEAKONS if model.kernel.peakon_width else _PULSONS)))
    step = (_STEP_FEW if model.profile is None else _STEP_MANY) * width / max(float(abs(grid["u"]).max()), width)
    half = math.ceil(settings["dt"] / step / 2)
    (exact, ensemble), (rough, _) = (
        on_same_paths(model, grid, *each) for each in ((2 * half, count), (half, max(count // 2, 4)))
    )
    error, own = relative_error(grid["u"].values, exact), relative_error(rough, exact)
    allowed = 2 * (grid["resolution_difference_t"].values + own).max(axis=1) + 1e-9
    stopped = (ensemble["status"].values != 0) | ~np.isnan(grid["stop_time"].values)
    flags, largest = flags_of(grid) + flags_of(ensemble), error.max(axis=1)
    if stopped.any():
        flags.append("no verdict: a path stopped early. Compare up to an earlier t_end.")
    elif largest.max() > settings["tolerance"]:
        flags.append(
            f"the error of {largest.max():.2g} passes spde.tolerance = {settings['tolerance']:g}; raise spde.points."
        )
    tracks = ensemble["sample_q"].isel(sample=0).sel(sample_time=grid["time"].values, method="nearest").values
    variables = {
        "agree": not stopped.any() and bool((largest <= np.minimum(allowed, settings["tolerance"])).all()),
        "relative_l2_error": error[:, -1].max(),
        "largest_error": largest.max(),
        "allowed": min(allowed[largest.argmax()], settings["tolerance"]),
        "paths": stopped.size,
        "stopped_paths": stopped.sum(),
        "relative_l2_error_t": (("path", "time"), error),
        "resolution_difference_t": (("path", "time"), grid["resolution_difference_t"].values),
        "u": (("time", "x"), grid["u"].values[0]),
        "u_particles": (("time", "x"), exact[0]),
        "track_q": (("time", "track"), tracks[:, :: math.ceil(tracks.shape[1] / _TRACKS)]),
    }
    return xr.Dataset(variables, {name: grid[name].values for name in ("path", "time", "x")}), flags


def on_same_paths(model: Model, grid: xr.Dataset, substeps: int, count: int) -> tuple[np.ndarray, xr.Dataset]:
    """u from particles at the grid's points and times, NaN once they have stopped; and the particles' result.

    W is linear on each of the grid's intervals, as it is for the grid solver, so substeps share its increment.
    """
    scenario = scenario_of(grid)
    t_end, dt, paths, seed = scenario["t_end"], *(scenario["spde"][key] for key in ("dt", "paths", "seed"))
    whole = brownian_increments(t_end, dt, paths=paths, processes=max(model.processes, 1), seed=seed)
    shares = np.repeat(whole[..., : model.processes] / substeps, substeps, axis=1)
    times = grid["time"].values
    ensemble = particles.simulate(
        model,
        t_end,
        dt=dt / substeps,
        increments=shares,
        integrator="midpoint",
        times=times,
        samples=paths,
        count=count,
        check_step=False,
    )
    saved = ensemble.sel(sample_time=times, method="nearest")
    return particles.velocity(saved, grid["x"]).where(saved["sample_running"]).values, ensemble


def relative_error(u: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.linalg.norm(u - exact, axis=-1) / (np.linalg.norm(exact, axis=-1) + 1e-300)
