"""Summaries as rows: for CSV files and for the terminal."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pulsons.core.parallel import mpi
from pulsons.core.store.files import replacing, require_new
from pulsons.core.store.results import COMPANIONS, flags_of, scenario_of, swept_dimensions


def points(result: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """Each point of a sweep, with its settings. Any other result is its own only point."""
    swept = swept_dimensions(result)
    for index in np.ndindex(*(result.sizes[name] for name in swept)):
        point = result.isel(dict(zip(swept, index)))
        yield {name: point[name].item() for name in swept}, point


def figures(point: xr.Dataset) -> Iterator[tuple[str, dict[str, Any]]]:
    """(name, {suffix: number}) for each headline figure, with a list's entries as mean_q1, mean_q2, ..."""
    for key in point.attrs["summary"].split():
        if key not in point.data_vars:
            continue
        parts = {suffix: point[key + suffix].values for suffix in ("", *COMPANIONS) if key + suffix in point}
        names = point["check"].values if any(str(dim).startswith("check") for dim in point[key].dims) else None
        for index in np.ndindex(parts[""].shape):
            entry = "".join(str(i + 1) if axis == 0 else "xyz"[i] for axis, i in enumerate(index))
            yield (
                key + (entry if names is None or not index else f"_{names[index]}"),
                {s: v[index].item() for s, v in parts.items()},
            )


def export_csv(result: xr.Dataset, path: str | Path, *, force: bool = False) -> None:
    """Write the headline figures and their errors: one row, or one for each point of a sweep."""
    mpi.require_same_call("export", scenario_of(result), str(path))

    def write() -> None:
        require_new(Path(path), force)
        rows = [
            settings | {name + suffix: value for name, parts in figures(point) for suffix, value in parts.items()}
            for settings, point in points(result)
        ]
        rows[0]["warnings"] = " | ".join(flags_of(result))
        with replacing(Path(path)) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)

    mpi.on_root(write)


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return "'" + value
    return "" if value != value else value
