"""From the paths of an ensemble to its Dataset. Every mean is over the paths that are still running."""

from typing import Any

import numpy as np
import xarray as xr

from pulsons.core import moments
from pulsons.core.model.model import Model
from pulsons.core.model.noise import AXES
from pulsons.core.store.checkpoint import Arrays
from pulsons.particles._engine.events import COLLIDED, RUNNING, UNSOLVED

HEADLINE = ("p_crossed", "p_met", "mean_first_crossing", "mean_gap", "mean_q", "mean_p", "var_q", "var_p")
_BINS = 80


class Statistics:
    def __init__(self, model: Model, ensemble: Arrays, antithetic: bool) -> None:
        self.model, self.ensemble, self.antithetic = model, ensemble, antithetic
        self.q, self.p = np.split(ensemble["final"], 2)
        self.running = ensemble["status"] == RUNNING
        self.particle = ("particle", "axis")[: model.q.ndim]

    def per_path(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each headline figure, the values whose mean it is, and the paths that count."""
        figures, count = {}, self.running.sum()
        if "crossed" in self.ensemble:
            times, everyone = self.ensemble["first_crossing"], np.ones_like(self.running)
            figures["p_crossed"] = self.ensemble["crossed"], everyone
            figures["p_met"] = ~np.isnan(times), everyone
            figures["mean_first_crossing"] = times, ~np.isnan(times)
            figures["mean_gap"] = self.q[1] - self.q[0], self.running
        for name, z in (("q", self.q), ("p", self.p)):
            z = z.reshape(*self.model.q.shape, -1)
            squares = (z - moments.moments(z, self.running)[1, ..., None]) ** 2
            unbiased = count / (count - 1) if count > 1 else np.nan if self.model.is_random else 0.0
            figures[f"mean_{name}"], figures[f"var_{name}"] = (z, self.running), (squares * unbiased, self.running)
        return figures

    def estimate(self, key: str, dims: tuple[str, ...], values: np.ndarray, counted: np.ndarray) -> dict[str, Any]:
        mean, error = moments.estimate(values, counted, self.antithetic)
        return self._with_error(key, dims, mean, error)

    def headline(self, key: str, values: np.ndarray, counted: np.ndarray) -> dict[str, Any]:
        return self.estimate(key, self.particle if values.ndim > 1 else (), values, counted)

    def dataset(self, times: np.ndarray, dt: float) -> xr.Dataset:
        model, ensemble, paths = self.model, self.ensemble, self.running.size
        variables: dict[str, Any] = {"paths": paths, "stopped_paths": paths - self.running.sum()}
        for key, figure in self.per_path().items():
            variables |= self.headline(key, *figure)
        variables |= self._through_time()
        for name, z in (("q", self.q), ("p", self.p)):
            variables[f"final_{name}"] = ("path", *self.particle), z.T.reshape(paths, *model.q.shape)
        meanings = {"flag_values": [RUNNING, COLLIDED, UNSOLVED], "flag_meanings": "finished collided unsolved"}
        variables["status"] = "path", ensemble["status"].astype(np.int8), meanings
        variables["stop_time"] = "path", ensemble["stop_time"]
        coords = {"time": times, "particle": np.arange(1, model.count + 1), "path": np.arange(paths)}
        if model.dimension > 1:
            coords["axis"] = np.array(list(AXES[: model.dimension]))
        if "crossed" in ensemble:
            first, code = ensemble["first_crossing"], ensemble["pair"].astype(np.int64)
            variables["crossed"], variables["first_crossing"] = ("path", ensemble["crossed"]), ("path", first)
            pair = np.where(code >= 0, np.array(np.divmod(code, model.count)) + 1, 0)
            variables["first_pair"] = ("path", "member"), pair.T.astype(np.int32)
            coords["gap"], density = self._density("gap", self.q[1] - self.q[0], self.running, 0.9998)
            coords["crossing_time"], timing = self._density("crossing_time", first, ~np.isnan(first), 0.99, dt)
            variables |= density | timing
        return xr.Dataset(variables, coords)

    def _with_error(self, key: str, dims: tuple[str, ...], mean: np.ndarray, error: np.ndarray) -> dict[str, Any]:
        exact = not self.model.is_random and self.running.size == 1
        return {key: (dims, mean), f"{key}_se": (dims, 0 * abs(mean) if exact else error)}

    def _through_time(self) -> dict[str, Any]:
        gathered, n = self.ensemble["moments"], self.model.q.size
        mean, error = moments.mean(gathered), moments.standard_error(self.ensemble.get("pair_moments", gathered))
        variables: dict[str, Any] = {"running_t": ("time", gathered[0, :, 0].astype(np.int64))}
        for name, rows, dims, shape in (
            ("q", slice(n), self.particle, self.model.q.shape),
            ("p", slice(n, 2 * n), self.particle, self.model.q.shape),
            ("hamiltonian", slice(2 * n, 2 * n + 1), (), ()),
            ("momentum", slice(2 * n + 1, None), self.particle[1:], self.model.q.shape[1:]),
        ):
            parts = (each[:, rows].reshape(-1, *shape) for each in (mean, error))
            variables |= self._with_error(f"mean_{name}_t", ("time", *dims), *parts)
        return variables

    def _density(
        self, name: str, values: np.ndarray, counted: np.ndarray, upper: float, step: float | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """A histogram of the counted paths, up to the quantile `upper`. Paths beyond it still count in the total.

        Bins of times hold whole steps, so that none catches one step more than its neighbour.
        """
        kept = values[counted]
        low, high = np.quantile(kept, [0.0002, upper]) if kept.size else (0.0, 1.0)
        pad = 0.5 * (high - low <= 1e-9 * (abs(high) + 1))
        edges = np.linspace(low - pad, high + pad, _BINS + 1)
        if step:
            edges = step * (
                np.floor(low / step) - 0.5 + np.ceil((high - low + step) / (step * _BINS)) * np.arange(_BINS + 1)
            )
        total, width = max(kept.size, 1), edges[1] - edges[0]
        hits = np.histogram(kept, edges)[0]
        variance = hits * (1 - hits / total)
        if self.antithetic:  # a pair is one draw, which adds 0, 1 or 2 to a bin
            a, b = (np.where(counted[i::2], np.floor((values[i::2] - edges[0]) / width), -1) for i in (0, 1))
            both = np.histogram(a[a == b], np.arange(_BINS + 1) - 0.5)[0]
            variance = np.maximum(hits + 2 * both - 2 * hits**2 / total, 0)
        scale = 1 / (total * width)
        return edges[:-1] + width / 2, self._with_error(
            f"{name}_density", (name,), hits * scale, np.sqrt(variance) * scale
        )


def sample_paths(model: Model, samples: np.ndarray, times: np.ndarray, numbers: np.ndarray) -> xr.Dataset:
    """From snapshots (time, row, sample). A path that has stopped stays at its last good state."""
    n, dims = model.q.size, ("sample", "sample_time", *("particle", "axis")[: model.q.ndim])
    by_sample, shape = samples.transpose(2, 0, 1), (numbers.size, times.size, *model.q.shape)
    variables = {
        "sample_q": (dims, by_sample[..., :n].reshape(shape)),
        "sample_p": (dims, by_sample[..., n : 2 * n].reshape(shape)),
        "sample_running": (dims[:2], by_sample[..., -1] == RUNNING),
    }
    return xr.Dataset(variables, {"sample": numbers, "sample_time": times})
