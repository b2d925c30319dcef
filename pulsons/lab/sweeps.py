"""Run a solver over a grid of settings, and stack the results."""

import itertools
import json
import math
import numbers
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pulsons.core.errors import InputError, located, shorten
from pulsons.core.formulas.parser import canonical
from pulsons.core.model.model import Model, require_model
from pulsons.core.parallel import mpi
from pulsons.core.parallel.memory import require_memory
from pulsons.core.parallel.progress import bar
from pulsons.core.parallel.sharing import Tick, in_order
from pulsons.core.settings import listed
from pulsons.core.store.checkpoint import Checkpoint
from pulsons.core.store.results import finish, flags_of, unwarned
from pulsons.lab.runs import TABLES, Run, require_used, solver_name
from pulsons.lab.solving import solve

MAX_POINTS = 100_000


def sweep(
    solver: str,
    model: Model,
    t_end: float,
    over: Mapping[str, Sequence[Any]],
    *,
    per_path: bool = True,
    checkpoint: str | Path | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Run "particles", "fokker-planck", "spde" or "compare" at every combination of the values in `over`.

    over: keys as in a scenario's [sweep], such as "parameters.beta", "model.p1" or "particles.dt".
    per_path: whether to keep the variables that have one entry for each path.
    settings: the solver's settings; for "compare", its tables. All points share the seed, and so their noise.
    """
    require_model(model)
    solver = solver_name(solver)
    for table in settings.keys() - TABLES.keys() if solver == "compare" else ():
        raise InputError(f"compare takes the tables {', '.join(TABLES)}, not {table}.")
    run = Run(t_end, model.to_dict(), settings if solver == "compare" else {solver: settings})
    return sweep_run(solver, run, over, checkpoint, per_path)


def sweep_run(
    solver: str, base: Run, over: Mapping[str, Any], checkpoint: str | Path | None, per_path: bool = True
) -> xr.Dataset:
    over = _checked_values(solver, over)
    mpi.require_same_call("sweep", solver, vars(base), over, per_path)
    points = [dict(zip(over, values)) for values in itertools.product(*over.values())]
    runs = [reduce(lambda run, change: run.changed(*change), point.items(), base) for point in points]
    labels = [", ".join(f"{key} = {shorten(value, 30)}" for key, value in point.items()) for point in points]
    for run, label in zip(runs, labels):  # a slip in the last point should not wait for the others to finish
        with located(f"sweep at {label}"):
            model = run.checked()
    for key in over:
        require_used(key, model)

    def compute(index: int) -> xr.Dataset:
        with located(f"sweep at {labels[index]}"), unwarned():
            result = solve(runs[index], solver, checkpoint)
        return result if per_path else result.drop_dims("path", errors="ignore")

    def task(index: int, tick: Tick) -> xr.Dataset:
        """A point is stored by what decides it alone, so a longer sweep reuses a shorter one's points."""
        store = Checkpoint(checkpoint, solver, runs[index].to_dict() if checkpoint else None, per_path)
        result = store.dataset(0, lambda: compute(index))
        require_memory(3 * result.nbytes * len(runs), "sweep fewer points or paths, or pass per_path=False")
        tick(1)
        return result

    comm = mpi.world()
    if comm is None or len(runs) >= comm.size:
        results = list(in_order(task, len(runs), "sweep"))
    else:  # too few points to go round, so all ranks share each one
        with bar("sweep", len(runs)) as tick:
            results = [task(index, tick) for index in range(len(runs))]

    flags = [f"{label}: {flag}" for label, result in zip(labels, results) for flag in flags_of(result)]
    headline = dict.fromkeys(key for result in results for key in result.attrs["summary"].split())
    return finish(_stacked(results, over), solver, runs[0].to_dict() | {"sweep": over}, headline, flags)


def _checked_values(solver: str, over: Mapping[str, Any]) -> dict[str, list]:
    if not isinstance(over, Mapping) or not over:
        raise InputError('a sweep needs settings and their values, such as {"parameters.beta": [1, 2]}.')
    checked = {}
    for key, given in over.items():
        table = key.partition(".")[0].lower().replace("-", "_")
        if table in TABLES and solver not in (table, "compare"):
            raise InputError(f"the sweep varies {key}, which {solver} does not read; remove it, or run {table}.")
        try:
            values = json.loads(json.dumps(listed(given), default=lambda each: each.tolist(), allow_nan=False))
        except (ValueError, AttributeError):
            raise InputError(f"the sweep's {key} must list finite numbers, names or lists of them.") from None
        if not values or len({str(float(v) if isinstance(v, int) else v) for v in values}) < len(values):
            raise InputError(f"the sweep's {key} must list one or more values, each once.")
        checked[key] = values
    if math.prod(map(len, checked.values())) > MAX_POINTS:
        raise InputError(f"the sweep has over {MAX_POINTS:,} points, which is the limit; split it.")
    return checked


def _stacked(results: list[xr.Dataset], over: dict[str, list]) -> xr.Dataset:
    """A coordinate that differs between points, such as `gap`, gets the dimension `gap_index`, padded with NaN."""
    names = {str(name) for result in results for name in [*result.variables, *result.dims]}
    coords: dict[str, Any] = {}
    for key, values in over.items():
        short = canonical(key.rpartition(".")[2])
        numeric = all(isinstance(value, numbers.Real) for value in values)
        coords[key.replace(".", "_") if short in names or short in coords else short] = np.array(
            values if numeric else list(map(str, values))
        )
    swept, shape = tuple(coords), tuple(map(len, over.values()))

    def shared(name: Any) -> bool:
        return all(
            name in result.coords and result[name].variable.equals(results[0][name].variable) for result in results
        )

    indexes = {name for result in results for name in result.indexes}
    renamed = {name: f"{name}_index" for name in indexes if not shared(name)}
    variables: dict[str, Any] = {}
    for name in dict.fromkeys(name for result in results for name in result.variables):
        first = next(result for result in results if name in result.variables)
        if any(name in result.variables and result[name].dims != first[name].dims for result in results):
            raise InputError("the points of a sweep must have the same dimension of space; split the sweep.")
        dims = tuple(renamed.get(dim, dim) for dim in first[name].dims)
        if shared(name):
            coords[str(name)] = dims, first[name].values
            continue
        stack = _padded([result[name].values if name in result.variables else None for result in results])
        (coords if name in first.coords else variables)[str(name)] = (
            (*swept, *dims),
            stack.reshape(shape + stack.shape[1:]),
            first[name].attrs,
        )
    return xr.Dataset(variables, coords, {"swept": " ".join(swept)})


def _padded(arrays: list[np.ndarray | None]) -> np.ndarray:
    present = [each for each in arrays if each is not None]
    if len(present) == len(arrays) and len({each.shape for each in present}) == 1:
        return np.array(present)
    is_text = present[0].dtype.kind in "UO"
    out = np.full(
        (len(arrays), *map(max, zip(*(each.shape for each in present)))),
        "" if is_text else np.nan,
        object if is_text else float,
    )
    for index, each in enumerate(arrays):
        if each is not None:
            corner: Any = (index, *map(slice, each.shape))
            out[corner] = each
    return out
