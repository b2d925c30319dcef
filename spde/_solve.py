"""The entry to the grid solver."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pulsons.core.errors import InputError, SolverError, UnsupportedError
from pulsons.core.model.analysis import model_flags
from pulsons.core.model.model import Model, require_model
from pulsons.core.parallel import mpi
from pulsons.core.parallel.memory import require_memory
from pulsons.core.parallel.sharing import Tick, in_order
from pulsons.core.settings import end_time
from pulsons.core.store.checkpoint import Arrays, Checkpoint
from pulsons.core.store.results import finish
from pulsons.core.time.brownian import Brownian
from pulsons.core.time.grid import TimeGrid
from pulsons.spde._line.path import coarse_difference, run_path
from pulsons.spde._line.scheme import Scheme
from pulsons.spde._settings import Settings
from pulsons.spde._statistics import HEADLINE, Statistics

#: With fewer points across the kernel's width, two grids can agree and both be wrong.
_POINTS_PER_WIDTH = 4


def solve(
    model: Model,
    t_end: float,
    *,
    increments: ArrayLike | None = None,
    after: xr.Dataset | None = None,
    checkpoint: str | Path | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Solve dm + (u m_x + 2 m u_x) dt + sum (xi_i m_x + 2 m xi_i') o dW_i = 0, with u = K * m, on [0, length).

    settings: the keys of a scenario's [spde] table: points, dt, paths, seed, times, save_every, samples,
        check_resolution, tolerance, peak_threshold, frozen and threads.
    increments: Wiener increments of your own, (paths, steps, processes).
    checkpoint: a folder that keeps finished paths, so that an interrupted run can go on.
    """
    require_model(model)
    mpi.require_same_call("spde", model.to_dict(), t_end, settings, increments, after)
    t_end, chosen = end_time(t_end), Settings.read(settings)
    grid, threads = TimeGrid.plan(t_end, chosen.dt, chosen), mpi.thread_count(chosen.threads)
    noise, given = Brownian(chosen.seed, grid.dt, model.processes), None
    if increments is not None:
        noise.supply(increments, range(grid.steps))
        given = np.asarray(noise.given)
        if "paths" in settings and chosen.paths != len(given):
            raise InputError(f"spde.paths = {chosen.paths}, but increments has {len(given)} paths; make them equal.")
    chosen = chosen.model_copy(update={"dt": grid.dt, "paths": chosen.paths if given is None else len(given)})
    fields = 16 * chosen.points * (16 + 2 * min(chosen.samples, chosen.paths) + 3 * threads)
    require_memory(grid.times.size * (fields + 100 * chosen.paths), "use fewer points, samples or saved times")

    fine = _scheme(model, chosen.points, chosen.frozen)
    coarse = _scheme(model, chosen.points // 2, chosen.frozen) if chosen.check_resolution else None
    resolved = chosen.model_dump(exclude={"threads"}, exclude_none=True)
    scenario = {"t_end": t_end, "model": model.to_dict(), "spde": resolved}
    store, statistics = Checkpoint(checkpoint, scenario, given), Statistics(chosen.samples, model.is_random)

    def compute(path: int, tick: Tick) -> Arrays:
        part = run_path(fine, noise, grid, path, chosen.peak_threshold, tick)
        if coarse is not None:
            other = run_path(coarse, noise, grid, path, chosen.peak_threshold, lambda _: tick(0))
            part["difference"] = coarse_difference(*(each["fields"][int(chosen.frozen)] for each in (part, other)))
            part["breaking_time_error"] = abs(part["breaking_time"] - other["breaking_time"])
        return part

    for part in in_order(
        lambda path, tick: store.arrays(path, lambda: compute(path, tick)), chosen.paths, "paths", threads
    ):
        statistics.add(part)
    result = statistics.dataset(grid.times, fine.x)
    if result["stopped_paths"] == chosen.paths:
        raise SolverError(
            f"every path blew up, by t = {float(result['stop_time'].max()):g}; use more points or a smaller dt."
        )
    if given is not None:
        result.attrs["supplied"] = "increments"
    return finish(result, "spde", scenario, HEADLINE, model_flags(model) + _flags(result, fine, chosen))


def _scheme(model: Model, points: int, frozen: bool) -> Scheme:
    from pulsons.spde._line.energy_scheme import EnergyScheme
    from pulsons.spde._line.momentum_scheme import MomentumScheme

    if model.kernel is None or model.dimension > 1:
        raise UnsupportedError("the grid solver needs a kernel in one dimension; run `pulsons particles` instead.")
    if model.length is None:
        raise UnsupportedError("the grid solver needs a periodic domain; set model.length.")
    if model.q_std.any() or model.p_std.any():
        raise UnsupportedError("the grid solver starts all paths from the same data; remove q_std and p_std.")
    if model.kernel.peakon_width is None or frozen:
        return MomentumScheme(model, model.kernel, model.length, points, frozen)
    return EnergyScheme(model, model.kernel, model.length, points, model.kernel.peakon_width)


def _flags(result: xr.Dataset, scheme: Scheme, settings: Settings) -> list[str]:
    flags = []
    if (across := scheme.kernel.width / scheme.h) < _POINTS_PER_WIDTH:
        flags.append(f"only {across:.2g} grid points span the kernel's width; raise spde.points.")
    if (difference := float(result.get("resolution_difference", 0))) > settings.tolerance:
        flags.append(f"under-resolved: half as many points change the solution by {difference:.2g}; raise spde.points.")
    if stopped := int(result["stopped_paths"]):
        flags.append(f"{stopped} of {settings.paths} paths blew up, and the means leave them out; raise spde.points.")
    return flags
