"""The flow that the sample paths make: its velocity, and the points that it carries."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pulsons.core.errors import InputError
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.model.kernel import Kernel
from pulsons.core.model.model import Model, rebuild
from pulsons.core.model.noise import AXES, POSITION
from pulsons.core.parallel.memory import require_memory
from pulsons.core.settings import numeric_array
from pulsons.core.store.continuing import noise_step
from pulsons.core.store.results import scenario_of, swept_dimensions
from pulsons.core.time.brownian import Brownian
from pulsons.particles._integrators import INTEGRATORS
from pulsons.particles._running.batch import FixedSteps, Job, State
from pulsons.particles._running.plan import own_starts, steps_of
from pulsons.particles._running.start import Start, by_coordinate

#: From this many peakons on, running sums give u sooner than summing at every point does.
_MANY_PEAKONS = 50
#: Pulsons whose fields are summed at once.
_CHUNK = 64


def velocity(result: xr.Dataset, x: ArrayLike) -> xr.DataArray:
    """u(x, t) = sum p_a K(x - q_a) for the sample paths. Select first to get fewer.

    In two or three dimensions `x` has a row for each point, and u the dimensions (..., point, axis).
    """
    model, x = rebuild(scenario_of(result)["model"]), numeric_array("x", x)
    if model.kernel is None or "sample_q" not in result or (model.dimension > 1 and x.shape[-1] != model.dimension):
        raise InputError(
            f"u(x, t) needs a particles result with a kernel, and points of {model.dimension} coordinate(s)."
        )
    if model.dimension > 1:
        return _velocity_in_space(result, model.kernel, x.reshape(-1, model.dimension))
    x = x.ravel()
    q, p = (result[name].transpose(..., "particle") for name in ("sample_q", "sample_p"))
    require_memory(8 * x.size * q[..., 0].size, "select fewer samples or times first")
    rows = zip(q.values.reshape(-1, q.shape[-1]), p.values.reshape(-1, q.shape[-1]))
    u = np.reshape([_field(model.kernel, *row, x) for row in rows], (*q.shape[:-1], x.size))
    coords = q.isel(particle=0, drop=True).coords
    return xr.DataArray(u, {**coords, "x": x}, (*q.dims[:-1], "x"), name="u")


def _velocity_in_space(result: xr.Dataset, kernel: Kernel, x: np.ndarray) -> xr.DataArray:
    q, p = (result[name].transpose(..., "particle", "axis") for name in ("sample_q", "sample_p"))
    require_memory(8 * x.size * q[..., 0, 0].size, "select fewer samples or times first")
    axes, u = POSITION[: x.shape[1]], np.zeros((*q.shape[:-2], *x.shape))
    expression, positions, momenta = kernel.in_space(axes), q.values, p.values
    for index in np.ndindex(q.shape[:-2]):
        for first in range(0, q.shape[-2], _CHUNK):
            gaps = x.T[..., None] - positions[index][first : first + _CHUNK].T[:, None]
            u[index] += (
                on_arrays([expression], {**kernel.values, **dict(zip(axes, gaps))})[0]
                @ momenta[index][first : first + _CHUNK]
            )
    return xr.DataArray(u, q.isel(particle=0, drop=True).coords, (*q.dims[:-2], "point", "axis"), name="u")


def _field(kernel: Kernel, q: np.ndarray, p: np.ndarray, x: np.ndarray) -> np.ndarray:
    if kernel.peakon_width is not None and q.size > _MANY_PEAKONS:
        return _peakon_field(q, kernel.peak * p, x, kernel.peakon_width, kernel.length)
    return sum((p[i : i + _CHUNK] @ kernel(x - q[i : i + _CHUNK, None]) for i in range(0, q.size, _CHUNK)), 0 * x)


def _peakon_field(q: np.ndarray, p: np.ndarray, x: np.ndarray, width: float, length: float | None) -> np.ndarray:
    """The points join the peakons with no momentum, and two bidiagonal solves sum what lies behind and ahead."""
    from scipy.linalg import solve_banded

    places = np.append(q, x) if length is None else np.append(q, x) % length
    order, u = np.argsort(places), np.zeros(places.size)
    for direction in (1, -1):
        z, heights = direction * places[order[::direction]], np.append(p, 0 * x)[order[::direction]]
        behind = solve_banded((1, 0), [np.ones(z.size), np.append(-np.exp(-np.diff(z) / width), 0)], heights)
        if length is not None:
            behind += behind[-1] * np.exp((z[-1] - length - z) / width) / -np.expm1(-length / width)
        u[order[::direction]] += behind
    return u[q.size :]


def carry(result: xr.Dataset, points: ArrayLike) -> xr.DataArray:
    """Move passive points with the flow of each sample path: u = sum p_a K(x - q_a), and the transport noise xi.

    `points` are positions at the start of the result's run, of any shape that ends in the axis, if the model has more
    than one. The samples are run again with them, by the same steps, at O(N) for each point. Select samples first to
    run fewer. The answer has the dimensions (sample, sample_time, point), and then the axis.
    """
    scenario = scenario_of(result)
    if "sample_q" not in result or swept_dimensions(result) or "sweep" in scenario or not result["sample"].size:
        raise InputError("carrying points needs the result of one particles run, with a sample path.")
    model = rebuild(scenario["model"])
    model = model if model.profile is None else model.sampled(scenario["particles"]["count"])
    given = numeric_array("points", points)
    if model.kernel is None or (model.dimension > 1 and given.shape[-1] != model.dimension) or not given.size:
        raise InputError(f"carrying points needs a model with a kernel, and points of {model.dimension} coordinate(s).")
    job, state = _samples_again(result, model)
    count, wanted = given.size // model.dimension, np.atleast_1d(result["sample_time"].values)
    times = np.union1d(wanted, job.times)
    require_memory(100 * times.size * state.number.size * (given.size + model.q.size), "carry fewer points")
    extra = np.repeat(given.reshape(-1, 1), state.number.size, axis=1)
    state = replace(state, q=np.vstack([state.q, extra]), p=np.vstack([state.p, 0 * extra]))
    snapshots = replace(job, carried=count).trace(state, times)[times.searchsorted(wanted)]
    moved = snapshots[:, model.q.size : len(state.q)].transpose(2, 0, 1)
    coords = {"sample": np.atleast_1d(result["sample"].values), "sample_time": wanted, "point": np.arange(count)}
    coords |= {"axis": np.array(list(AXES[: model.dimension]))} if model.dimension > 1 else {}
    carried = xr.DataArray(
        moved.reshape([each.size for each in coords.values()]), coords, list(coords), name="position"
    )
    return carried.squeeze([name for name in ("sample", "sample_time") if name not in result.dims])


def _samples_again(result: xr.Dataset, model: Model) -> tuple[Job, State]:
    """The job that ran the sample paths, and their state at its start."""
    scenario, numbers = scenario_of(result), np.atleast_1d(result["sample"].values)
    settings, begun, supplied = (
        scenario["particles"],
        result.attrs.get("t_start", 0.0),
        result.attrs.get("supplied", ""),
    )
    if ("starts" in supplied and "start_q" not in result) or (
        "increments" in supplied and "sample_increments" not in result
    ):
        raise InputError(f"this result does not hold the {supplied} that it was given; repeat its run first.")
    dt, unit = noise_step(result)
    noise = Brownian(settings["seed"], dt, model.processes, settings["antithetic"], unit)
    start = Start(model, noise, own_starts(result))
    state = start.original(numbers)
    if begun:
        q, p = (by_coordinate(result[f"sample_start_{z}"].values.reshape(numbers.size, -1)) for z in "qp")
        state = replace(state, q=q, p=p)
    if "sample_increments" in result:
        steps = range(round(begun / dt), round(scenario["t_end"] / dt))
        noise.supply(result["sample_increments"].values.reshape(numbers.size, len(steps), -1), steps)
        state = replace(state, number=np.arange(numbers.size))
    method = steps_of(result) or FixedSteps(INTEGRATORS[settings["integrator"]], leap=False)
    times = np.union1d(result["time"].values, [scenario["t_end"]])
    return Job(model, noise, method, begun, times, start.opposed), state
