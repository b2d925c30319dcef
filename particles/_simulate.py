"""The entry to the particle solver."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pulsons.core.model.analysis import model_flags, require_no_field_terms
from pulsons.core.model.model import Model, require_model
from pulsons.core.model.undefined import NEARBY, undefined_at
from pulsons.core.parallel import mpi
from pulsons.core.settings import end_time
from pulsons.core.store.continuing import Earlier, record_supplied, replay_flags
from pulsons.core.store.results import finish
from pulsons.particles._engine.state import COLLIDED, UNSOLVED
from pulsons.particles._results.bias import state_size
from pulsons.particles._results.figures import HEADLINE
from pulsons.particles._results.statistics import Statistics, particle_dims, sample_paths
from pulsons.particles._running import tolerance
from pulsons.particles._running.accuracy import SMALL, Checked, figures_of, run_chosen, run_fixed
from pulsons.particles._running.batch import ChosenSteps, FixedSteps
from pulsons.particles._running.ensemble import Ensemble
from pulsons.particles._running.plan import Plan, Request, plan, steps_of
from pulsons.particles._settings import Settings

#: Runs with more paths each time, at most, to meet a tolerance; and the margin by which each overshoots.
_ATTEMPTS, _MARGIN = 3, 1.2
#: A state so many times as large as the start has blown up, and no formula is to blame for its overflow.
_BLOWN_UP = 1e6
_HEAVY_TAIL = (
    "a few paths end with momenta so great that they rule the means and variances, which may not exist. "
    "Trust the probabilities and the densities."
)


def simulate(
    model: Model,
    t_end: float,
    *,
    increments: ArrayLike | None = None,
    starts: tuple[ArrayLike, ArrayLike] | None = None,
    after: xr.Dataset | None = None,
    checkpoint: str | Path | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Integrate dz = {z, H} dt + sum {z, h_i} o dW_i for an ensemble of paths.

    The run chooses each path's steps, unless `dt`, `integrator` or `increments` fixes them. Either way, KEY_error
    bounds a figure's distance from the equation's value.

    settings: the keys of a scenario's [particles] table: tolerance, paths, seed, integrator, dt, antithetic, times,
        save_every, samples, count, leap, check_step, allow_divergent and threads.
    increments: Wiener increments of your own, (paths, steps, processes).
    starts: q and p for every path, each (paths, pulsons), in place of the model's start.
    after: an earlier result, from whose end the run goes on to `t_end` on the same Brownian paths.
    checkpoint: a folder that keeps finished batches, so that an interrupted run can go on.
    """
    require_model(model)
    require_no_field_terms(model, "the particle solver")
    t_end = end_time(t_end)
    mpi.require_same_call("particles", model.to_dict(), t_end, settings, increments, starts, after)
    earlier = None if after is None else Earlier.of(after, "particles", model, t_end)
    request = Request(model, t_end, Settings.read(settings), increments, starts, earlier, checkpoint)
    planned = plan(request)
    checked, result, flags = _within_tolerance(tolerance.sized(planned) if planned.free_paths else planned, request)
    ensemble, start = checked.ensemble, checked.ensemble.start
    result.update(sample_paths(start.model, *ensemble.whole_samples(checked.gathered), ensemble.samples))
    flags = model_flags(start.model) + _stop_flags(checked) + _bias_flags(checked) + flags
    if planned.settings.check_step:
        flags += _step_changes(result, checked)
    if starts is not None and increments is None and model.processes:
        flags += replay_flags(np.asarray(starts[0]), planned.settings.seed)
    _record(result, ensemble, request)
    resolved = planned.settings.model_dump(exclude={"threads"}, exclude_none=True)
    scenario = {"t_end": t_end, "model": model.to_dict(), "particles": resolved}
    return finish(result, "particles", scenario, (*HEADLINE, "paths", "stopped_paths"), flags)


def _within_tolerance(planned: Plan, request: Request) -> tuple[Checked, xr.Dataset, list[str]]:
    for attempt in range(1, _ATTEMPTS + 1):
        checked = _run(planned, request)
        ensemble, figures = checked.ensemble, figures_of(checked.ensemble, checked.gathered)
        dt = ensemble.start.noise.dt if isinstance(ensemble.steps, FixedSteps) else None
        bias = None if planned.settings.check_step is False else checked.bias
        result = Statistics(figures, bias, ensemble.times, dt).dataset()
        if planned.settings.tolerance is None or planned.aim.certain:
            return checked, result, []
        floors = {key: 3 * SMALL * state_size(figures, key) for key in HEADLINE if key in result}
        if not (short := tolerance.shortfall(planned, result, floors)):
            return checked, result, []
        if not planned.free_paths or attempt == _ATTEMPTS or checked.beyond:
            break
        planned = planned.with_paths(math.ceil(_MARGIN * min(max(short.values()), 2) ** 2 * ensemble.paths))
    remedy = "raise it" if planned.free_paths else "raise particles.paths, or remove it and let the run choose"
    return checked, result, [f"{', '.join(short)} did not reach particles.tolerance; {remedy}."]


def _run(planned: Plan, request: Request) -> Checked:
    ensemble, aim = planned.ensemble, planned.aim
    fixed = isinstance(ensemble.steps, FixedSteps)
    draws = ensemble.paths // (1 + ensemble.start.noise.antithetic)
    if (fixed and planned.settings.check_step is False) or (draws == 1 and not aim.certain):
        return Checked(ensemble, ensemble.run(), None, {})
    if fixed:
        return run_fixed(ensemble, aim)
    return run_chosen(ensemble, aim, steps_of(request.earlier.result) if request.earlier else None)


def _stop_flags(checked: Checked) -> list[str]:
    status, flags = checked.gathered["status"], []
    treatment = "They count as not crossed, and the means leave them out."
    if collided := (status == COLLIDED).sum():
        flags.append(f"{collided} of {status.size} paths stopped in a head-on collision. {treatment}")
    if figures_of(checked.ensemble, checked.gathered).has_heavy_tail:
        flags = [f"{flags[0]} Of the rest, {_HEAVY_TAIL}" if collided else _HEAVY_TAIL]
    if unsolved := (status == UNSOLVED).sum():
        cause = "; lower dt, or remove it" if isinstance(checked.ensemble.steps, FixedSteps) else ", as they blow up"
        if formula := _undefined_formula(checked):
            cause = f": {formula}. Change it, or keep the paths from there"
        flags.append(
            f"{unsolved} of {status.size} paths stopped at a step that could not be solved{cause}. {treatment}"
        )
    return flags


def _undefined_formula(checked: Checked) -> str | None:
    """What has no value at or near the last state of the first path that could not be solved."""
    model, path = checked.ensemble.start.model, (checked.gathered["status"] == UNSOLVED).argmax()
    q, p = (checked.gathered[name][:, path].reshape(1, model.count, -1) for name in "qp")
    if np.abs([q, p]).max() > _BLOWN_UP * np.abs([model.q, model.p]).max(initial=1):
        return None
    shifts, none = NEARBY[:, None, None], 0 * NEARBY[:, None, None]
    in_q, in_p = (np.concatenate(each) for each in ((shifts, none), (none, shifts)))
    return undefined_at(model, q + in_q * (1 + abs(q)), p + in_p * (1 + abs(p)))


def _bias_flags(checked: Checked) -> list[str]:
    steps, keys = checked.ensemble.steps, ", ".join(checked.beyond)
    if isinstance(steps, ChosenSteps):
        remedy = "the paths may be chaotic or singular. KEY_error holds what is left; lower t_end to shrink it"
        return [f"shorter steps did not settle {keys}: {remedy}."] if keys else []
    if steps.integrator.additive_only and not checked.ensemble.start.model.is_additive:
        return [f"{steps.integrator.name} does not converge for this noise; use midpoint for right numbers."]
    if not keys:
        return []
    return [
        f"the step dt = {checked.ensemble.start.noise.dt:g} biases {keys} by more than the standard error. KEY_error "
        "includes that; remove dt and integrator to let the run choose its steps, or lower dt."
    ]


def _step_changes(result: xr.Dataset, checked: Checked) -> list[str]:
    """Add each figure's change when all paths are run again with steps half as long."""
    ensemble, start = checked.ensemble, checked.ensemble.start
    finer = replace(ensemble, times=ensemble.times[-1:], samples=ensemble.samples[:0])
    if isinstance(ensemble.steps, ChosenSteps):
        finer = replace(finer, steps=ChosenSteps(ensemble.steps.fineness / 2))
    else:
        finer = replace(finer, start=replace(start, noise=start.noise.halved()))
    moved = []
    for key, change in figures_of(finer, finer.run()).differences(figures_of(ensemble, checked.gathered)).items():
        se = change.se if start.model.is_random or ensemble.paths > 1 else 0 * abs(change.value)
        result[f"{key}_step_change"] = result[key].dims, change.value
        result[f"{key}_step_change_se"] = result[key].dims, se
        floor = result[f"{key}_se"] + 1e-4 * abs(result[key]) + 1e-12
        if (abs(change.value) > np.maximum(floor, 3 * se)).any():
            moved.append(key)
    return [f"halving dt moves {', '.join(moved)} by more than the standard error; lower dt."] if moved else []


def _record(result: xr.Dataset, ensemble: Ensemble, request: Request) -> None:
    """What going on from the result, and carrying points with it, need besides its scenario."""
    start, noise, model = ensemble.start, ensemble.start.noise, ensemble.start.model
    if isinstance(ensemble.steps, ChosenSteps):
        result.attrs |= {"fineness": ensemble.steps.fineness, "noise_dt": noise.dt}
    if noise.unit != 1:
        result.attrs["noise_unit"] = noise.unit
    for name, values in zip("qp", () if start.own is None else start.own):
        result[f"start_{name}"] = ("path", *particle_dims(model)), values.T.reshape(-1, *model.q.shape)
    if noise.given is not None:
        result["sample_increments"] = ("sample", "step", "process"), noise.given[ensemble.samples]
    if request.earlier:
        result.attrs["t_start"] = request.earlier.time
        for name in "qp":
            result[f"sample_start_{name}"] = result[f"sample_{name}"].isel(sample_time=0, drop=True)
    record_supplied(result, request.earlier, increments=request.increments, starts=request.starts)
