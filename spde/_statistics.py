"""Gather paths, one at a time, into a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from pulsons.core import moments
from pulsons.core.store.checkpoint import Arrays
from pulsons.spde._line.path import SERIES

HEADLINE = (
    *("mean_momentum", "mean_energy", "mean_least_slope", "mean_peak_count", "p_broken", "mean_breaking_time"),
    *("resolution_difference", "paths", "stopped_paths"),
)


class Statistics:
    """Fields are kept for the first `samples` paths, and only as moments for the rest."""

    def __init__(self, samples: int, random: bool) -> None:
        self.samples, self.random = samples, random
        self.fields: np.ndarray | None = None
        self.kept: list[Arrays] = []

    def add(self, path: Arrays) -> None:
        fields = path["fields"][..., None]
        self.fields = moments.merged(self.fields, moments.moments(fields, ~np.isnan(fields)))
        whole = len(self.kept) < self.samples
        self.kept.append({key: value for key, value in path.items() if whole or key not in ("fields", "peaks")})

    def dataset(self, times: np.ndarray, x: np.ndarray) -> xr.Dataset:
        assert self.fields is not None
        each = {key: np.array([path[key] for path in self.kept if key in path]) for key in self.kept[0]}
        stopped, breaking = ~np.isnan(each["stop_time"]), each["breaking_time"]
        variables: dict[str, Any] = {"paths": stopped.size, "stopped_paths": stopped.sum()}
        variables |= {key: ("path", each[key]) for key in ("stop_time", "breaking_time")}

        def add(key: str, dims: tuple[str, ...], mean: np.ndarray, error: np.ndarray) -> None:
            variables.update({key: (dims, mean), f"{key}_se": (dims, error if self.random else 0 * abs(mean))})

        for name, gathered in zip("um", self.fields.swapaxes(0, 1)):
            add(f"mean_{name}", ("time", "x"), moments.mean(gathered), moments.standard_error(gathered))
            variables[f"var_{name}"] = ("time", "x"), moments.variance(gathered) if self.random else 0 * gathered[1]
        for name, values in zip(SERIES, each["series"].swapaxes(0, 1)):
            mean, error, _ = moments.estimate(values.T, ~np.isnan(values.T))
            variables[name] = ("path", "time"), values
            add(f"mean_{name}_t", ("time",), mean, error)
            add(f"mean_{name}", (), mean[-1], error[-1])
        add("p_broken", (), *moments.estimate(~np.isnan(breaking), np.ones_like(stopped))[:2])
        add("mean_breaking_time", (), *moments.estimate(breaking, ~np.isnan(breaking))[:2])
        if "difference" in each:
            variables["breaking_time_error"] = "path", each["breaking_time_error"]
            variables["resolution_difference_t"] = ("path", "time"), each["difference"]
            variables["resolution_difference"] = np.fmax.reduce(each["difference"], axis=None)
        coords = {"time": times, "x": x, "path": np.arange(stopped.size)}
        if self.samples:
            coords["sample"] = np.arange(len(each["fields"]))
            listed = max(1, int((~np.isnan(each["peaks"][:, 0])).sum(axis=-1).max()))
            for i in (0, 1):
                variables["um"[i]] = ("sample", "time", "x"), each["fields"][:, i]
                variables[f"peak_{'qp'[i]}"] = ("sample", "time", "peak"), each["peaks"][:, i, :, :listed]
        return xr.Dataset(variables, coords)
