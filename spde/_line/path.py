"""One Brownian path on the grid, from start to end."""

import numpy as np

from pulsons.core.parallel.sharing import Tick
from pulsons.core.store.checkpoint import Arrays
from pulsons.core.time.brownian import Brownian
from pulsons.core.time.grid import TimeGrid
from pulsons.spde._line.diagnostics import MAX_PEAKS, find_peaks, least_slope, time_to_breaking
from pulsons.spde._line.scheme import Scheme

SERIES = ("momentum", "energy", "least_slope", "peak_count")


def run_path(scheme: Scheme, noise: Brownian, grid: TimeGrid, path: int, threshold: float, tick: Tick) -> Arrays:
    """Fields and diagnostics at the saved times. They are NaN from where a path blows up."""
    saves, state = {int(step): i for i, step in enumerate(grid.saved_steps)}, scheme.initial()
    fields, series = np.full((2, len(saves), scheme.x.size), np.nan), np.full((len(SERIES), len(saves)), np.nan)
    peaks, breaking, stop = np.full((2, len(saves), MAX_PEAKS), np.nan), np.inf, np.nan
    with np.errstate(all="ignore"):
        for step in range(grid.steps + 1):
            u = scheme.velocity(state)
            breaking = min(breaking, step * grid.dt + time_to_breaking(scheme, u))
            if step in saves:
                i, m = saves[step], scheme.momentum_density(state)
                found = find_peaks(scheme, u, m, threshold)
                fields[:, i], peaks[:, i, : min(found.shape[1], MAX_PEAKS)] = (u, m), found[:, :MAX_PEAKS]
                series[:, i] = scheme.h * m.sum(), scheme.energy(state), least_slope(scheme, u), found.shape[1]
            if step == grid.steps:
                break
            if step % noise.stretch == 0:
                increments = noise.increments(np.array([path]), step, min(step + noise.stretch, grid.steps))
            if not scheme.advance(state, increments[step % noise.stretch, :, 0], grid.dt, tick):
                stop = step * grid.dt
                break
            tick(1 / grid.steps)
    breaking = breaking if breaking <= grid.times[-1] else np.nan
    return {
        "fields": fields,
        "series": series,
        "peaks": peaks,
        "breaking_time": np.array(breaking),
        "stop_time": np.array(stop),
    }


def coarse_difference(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """The relative L2 difference at each time, on the coarse points; infinite where only the coarse run failed."""
    shared = fine[:, ::2]
    # Against the largest norm so far: u passes through zero when a peakon meets an antipeakon.
    difference = np.sqrt(((shared - coarse) ** 2).sum(axis=1) / np.maximum.accumulate((shared**2).sum(axis=1) + 1e-300))
    return np.where(np.isnan(coarse[:, 0]) & ~np.isnan(fine[:, 0]), np.inf, difference)
