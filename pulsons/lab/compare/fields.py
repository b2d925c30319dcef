"""The grid solver against particles, on the same Brownian paths."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pulsons.particles as particles
import pulsons.spde as spde
from pulsons.core.errors import UnsupportedError
from pulsons.core.model.analysis import require_no_field_terms
from pulsons.core.model.model import Model
from pulsons.core.store.results import flags_of, scenario_of, unwarned
from pulsons.core.time.brownian import brownian_increments
from pulsons.core.time.grid import Saving, TimeGrid, default_times

HEADLINE = ("agree", "relative_l2_error", "largest_error", "allowed", "paths", "stopped_paths")
#: The particles' step, as a share of the time in which u crosses the kernel's width: for a few, and for many.
_STEP_FEW, _STEP_MANY = 0.002, 0.01
#: Particles to a kernel's width. Peakons converge at order 2 in their spacing, and smooth kernels far faster.
_PEAKONS, _PULSONS = 64, 10
_TRACKS = 60
#: On a box: landmarks to a kernel's width and the most in all; and the saved times and points that are compared.
_LANDMARKS, _MOST_LANDMARKS, _BOX_TIMES, _BOX_POINTS = 4, 2000, 4, 1000


def run(
    model: Model, t_end: float, tables: dict[str, dict[str, Any]], checkpoint: str | Path | None
) -> tuple[xr.Dataset, list[str]]:
    settings: dict[str, Any] = tables["spde"] | {"check_resolution": True, "frozen": False}
    require_no_field_terms(model, "a comparison with particles")
    if model.kernel and model.kernel.is_green and model.dimension > 1:
        raise UnsupportedError(
            "helmholtz has no landmarks to compare with; `pulsons spde` checks it on a coarser grid."
        )
    if model.dimension > 1 and not settings.keys() & {"times", "save_every"}:
        dt = TimeGrid.plan(t_end, settings.get("dt"), Saving()).dt
        settings["times"] = default_times(t_end, dt, _BOX_TIMES)
    grid = spde.solve(model, t_end, checkpoint=checkpoint, **(settings | {"samples": settings.get("paths", 1)}))
    return judge(model, grid, tables["particles"].get("count"))


def judge(model: Model, grid: xr.Dataset, count: int | None) -> tuple[xr.Dataset, list[str]]:
    """The error may be twice the sum of each side's change on coarsening, and must be within the tolerance."""
    assert model.kernel is not None
    settings, width = scenario_of(grid)["spde"], model.kernel.width
    if model.dimension == 1:
        count = int(
            count or math.ceil(model.lengths[0] / width * (_PEAKONS if model.kernel.peakon_width else _PULSONS))
        )
    else:
        count = int(count or min(math.prod(_LANDMARKS * length / width for length in model.lengths), _MOST_LANDMARKS))
    step = (_STEP_FEW if model.profile is None else _STEP_MANY) * width / max(float(abs(grid["u"]).max()), width)
    half = math.ceil(settings["dt"] / step / 2)
    (exact, ensemble), (rough, _) = (
        on_same_paths(model, grid, *each) for each in ((2 * half, count), (half, max(count // 2, 4)))
    )
    error, own = relative_error(_compared(grid["u"]).values, exact), relative_error(rough, exact)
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
    }
    result = xr.Dataset(variables, {name: grid[name].values for name in ("path", "time")})
    result["u"] = grid["u"].isel(sample=0, drop=True)
    if model.dimension == 1:
        result["u_particles"] = ("time", "x"), exact[0]
        result["track_q"] = ("time", "track"), tracks[:, :: math.ceil(tracks.shape[1] / _TRACKS)]
    elif model.profile is None:
        result["track_q"] = ("time", "track", "component"), tracks
    return result, flags


def _compared(u: xr.DataArray) -> xr.DataArray:
    """u with all that is compared along its last dimension, `entry` on a box: the components at some of the points."""
    if "component" not in u.dims:
        return u
    space = u.dims[3:]
    stride = math.ceil((u[0, 0, 0].size / _BOX_POINTS) ** (1 / len(space)))
    return u.isel(dict.fromkeys(space, slice(None, None, stride))).stack(entry=(*space, "component"))


def _particles_like(model: Model, grid: xr.Dataset, substeps: int, paths: int, count: int) -> xr.Dataset:
    """W is linear on each of the grid's intervals, as it is for the grid solver, so substeps share its increment."""
    scenario = scenario_of(grid)
    t_end, dt, seed = scenario["t_end"], scenario["spde"]["dt"], scenario["spde"]["seed"]
    whole = brownian_increments(t_end, dt, paths=paths, processes=max(model.processes, 1), seed=seed)
    shares = np.repeat(whole[..., : model.processes] / substeps, substeps, axis=1)
    settings: dict[str, Any] = {"integrator": "midpoint", "samples": paths, "count": count, "check_step": False}
    return particles.simulate(model, t_end, dt=dt / substeps, increments=shares, times=grid["time"].values, **settings)


@unwarned()
def landmarks_on_first_path(model: Model, grid: xr.Dataset) -> np.ndarray:
    """(time, landmark, axis), well enough for a picture."""
    q = _particles_like(model, grid, substeps=4, paths=1, count=4)["sample_q"][0]
    return q.sel(sample_time=grid["time"].values, method="nearest").values


def on_same_paths(model: Model, grid: xr.Dataset, substeps: int, count: int) -> tuple[np.ndarray, xr.Dataset]:
    """u from particles at the compared points and times, NaN once they have stopped; and the particles' result."""
    ensemble = _particles_like(model, grid, substeps, int(grid["paths"]), count)
    saved = ensemble.sel(sample_time=grid["time"].values, method="nearest")
    compared = _compared(grid["u"])
    x = (
        grid["x"]
        if model.dimension == 1
        else np.column_stack([compared[name] for name in grid["u"].dims[3:]])[:: model.dimension]
    )
    return particles.velocity(saved, x).where(saved["sample_running"]).values.reshape(compared.shape), ensemble


def relative_error(u: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.linalg.norm(u - exact, axis=-1) / (np.linalg.norm(exact, axis=-1) + 1e-300)
