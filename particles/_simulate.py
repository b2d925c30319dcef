"""The entry to the particle solver."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pulsons.core.errors import InputError
from pulsons.core.formulas.symbolic import derivative, on_arrays
from pulsons.core.model.analysis import model_flags
from pulsons.core.model.model import Model, require_model
from pulsons.core.parallel.memory import require_memory
from pulsons.core.settings import end_time, numeric_array
from pulsons.core.store.results import finish
from pulsons.core.time.brownian import Brownian, SuppliedIncrements
from pulsons.core.time.grid import TimeGrid
from pulsons.particles._engine.events import COLLIDED, UNSOLVED
from pulsons.particles._ensemble import Ensemble, fits_lanes
from pulsons.particles._integrators import INTEGRATORS, choose
from pulsons.particles._results.statistics import HEADLINE, Statistics, sample_paths
from pulsons.particles._settings import Settings

DEFAULT_SAMPLES = 4


def simulate(
    model: Model,
    t_end: float,
    *,
    increments: ArrayLike | None = None,
    starts: tuple[ArrayLike, ArrayLike] | None = None,
    checkpoint: str | Path | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Integrate dz = {z, H} dt + sum {z, h_i} o dW_i for an ensemble of paths.

    settings: the keys of a scenario's [particles] table: integrator, dt, paths, seed, antithetic, times,
        save_every, samples, count, leap, check_step, allow_divergent and threads.
    increments: Wiener increments of your own, (paths, steps, processes).
    starts: q and p for every path, each (paths, pulsons), in place of the model's start.
    checkpoint: a folder that keeps finished batches, so that an interrupted run can go on.
    """
    require_model(model)
    t_end = end_time(t_end)
    ensemble = _plan(model, t_end, Settings.read(settings), increments, starts)
    paths = ensemble.run(checkpoint)
    statistics = Statistics(ensemble.model, paths, ensemble.noise.antithetic)
    result = statistics.dataset(ensemble.grid.times, ensemble.grid.dt)
    result.update(sample_paths(ensemble.model, *ensemble.whole_samples(paths), ensemble.samples))
    flags = _flags(ensemble, paths["status"])
    if ensemble.settings.check_step:
        finer = Statistics(ensemble.model, ensemble.halved().run(checkpoint), ensemble.noise.antithetic)
        flags += _step_changes(result, statistics, finer)
    if supplied := [name for name, value in (("increments", increments), ("starts", starts)) if value is not None]:
        result.attrs["supplied"] = " ".join(supplied)
    resolved = ensemble.settings.model_dump(exclude={"threads"}, exclude_none=True)
    scenario = {"t_end": t_end, "model": model.to_dict(), "particles": resolved}
    return finish(result, "particles", scenario, (*HEADLINE, "paths", "stopped_paths"), flags)


def _plan(model: Model, t_end: float, settings: Settings, increments: Any, starts: Any) -> Ensemble:
    if model.profile is not None:
        require_memory(2000 * settings.count, "lower particles.count")
        model = model.sampled(settings.count)
    integrator = choose(settings.integrator, model, settings.allow_divergent)
    grid = TimeGrid.plan(t_end, settings.dt, settings)
    counts = {"paths": settings.paths} if settings.paths else {}
    noise = Brownian(settings.seed, grid.dt, model.processes, settings.antithetic)
    if increments is not None:
        if settings.antithetic or settings.check_step:
            raise InputError("your own increments can be neither mirrored nor refined; drop antithetic and check_step.")
        noise = SuppliedIncrements(increments, settings.seed, grid, model.processes)
        counts["increments"] = len(noise.given)
    if starts is not None:
        starts = numeric_array("starts", starts)
        if len(starts) != 2 or starts.shape[2:] != model.q.shape or not starts.size:
            raise InputError(f"starts must be (q, p), each with one row of shape {model.q.shape} for every path.")
        counts["starts"] = starts.shape[1]
        starts = starts.swapaxes(0, 1).reshape(starts.shape[1], -1).T
    if len(set(counts.values())) > 1:
        raise InputError(f"the numbers of paths differ: {counts}; make them equal.")
    default = 10_000 if fits_lanes(model) else 200 if model.q.size <= 50 else 1  # each takes seconds
    paths = next(iter(counts.values()), max(default * model.is_random, 1 + settings.antithetic))
    if settings.antithetic and paths % 2:
        raise InputError(f"antithetic paths come in pairs, and particles.paths = {paths} is odd; add one.")
    samples = sorted(set(range(min(paths, DEFAULT_SAMPLES)) if settings.samples is None else settings.samples))
    if samples and samples[-1] >= paths:
        raise InputError(f"particles.samples asks for path {samples[-1]}, but the paths are 0 to {paths - 1}.")
    resolved = {"integrator": integrator.name, "dt": grid.dt, "paths": paths, "samples": samples}
    return Ensemble(
        model, settings.model_copy(update=resolved), grid, noise, paths, starts, np.array(samples, np.int64)
    )


def _flags(ensemble: Ensemble, status: np.ndarray) -> list[str]:
    model, integrator = ensemble.model, INTEGRATORS[ensemble.settings.integrator]
    flags = model_flags(model)
    treatment = "They count as not crossed, and the means leave them out."
    if collided := (status == COLLIDED).sum():
        flags.append(f"{collided} of {status.size} paths stopped in a head-on collision. {treatment}")
    if unsolved := (status == UNSOLVED).sum():
        flags.append(
            f"{unsolved} of {status.size} paths stopped at a step that could not be solved; lower dt. {treatment}"
        )
    if integrator.additive_only and not model.is_additive:
        flags.append(f"{integrator.name} does not converge for this noise; use midpoint for right numbers.")
    if (stride := _stride(model, ensemble.grid.dt)) > 1:
        flags.append(f"one step moves a gap by {stride:.2g} of the kernel's width, which biases collisions; lower dt.")
    return flags


def _stride(model: Model, dt: float) -> float:
    """How far a gap typically moves in one step at contact, in kernel widths."""
    if model.kernel is None or model.dimension > 1 or model.count < 2 or not fits_lanes(model):
        return 0.0
    (q, p), touching = model.symbols, [model.q.mean()] * model.count
    pushes = [derivative(h, each) for h in model.potentials for each in p]
    noise = np.reshape(on_arrays(pushes, model.values | dict(zip(q + p, [*touching, *model.p]))), (-1, model.count, 1))
    spread = np.sqrt(dt * ((noise - noise.swapaxes(1, 2)) ** 2).sum(axis=0).max())
    return float(spread + dt * np.ptp(model.p) * abs(model.kernel(0.0))) / model.kernel.width


def _step_changes(result: xr.Dataset, coarse: Statistics, fine: Statistics) -> list[str]:
    """Add each figure's change from dt to dt/2. The paths are shared, so the change has a small error of its own."""
    moved = []
    for (key, before), after in zip(coarse.per_path().items(), fine.per_path().values()):
        # A conditional mean, written as a plain mean over all paths, can be differenced path by path.
        plain = []
        for values, counted in (before, after):
            mean = coarse.headline(key, values, counted)[key][1][..., None]
            plain.append(mean + np.where(counted, values - mean, 0) * counted.size / max(counted.sum(), 1))
        result.update(coarse.headline(f"{key}_step_change", plain[1] - plain[0], np.ones_like(before[1])))
        floor = result[f"{key}_se"] + 1e-4 * abs(result[key]) + 1e-12
        if (abs(result[f"{key}_step_change"]) > np.maximum(floor, 3 * result[f"{key}_step_change_se"])).any():
            moved.append(key)
    return [f"halving dt moves {', '.join(moved)} by more than the standard error; lower dt."] if moved else []
