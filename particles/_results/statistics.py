"""From the paths of an ensemble to its Dataset."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pulsons.core import moments
from pulsons.core.model.model import Model
from pulsons.core.model.noise import AXES
from pulsons.particles._engine.state import COLLIDED, RUNNING, UNSOLVED
from pulsons.particles._results.bias import Bias
from pulsons.particles._results.figures import Figures, bin_edges, density

#: The quantile up to which each law is binned.
_UPPER = {"gap": 0.9998, "crossing_time": 0.99}


def particle_dims(model: Model) -> tuple[str, ...]:
    return ("particle", "axis")[: model.q.ndim]


@dataclass(frozen=True)
class Statistics:
    """With a `bias`, each figure gets its KEY_error. `dt` is the step, if it is fixed."""

    figures: Figures
    bias: Bias | None
    times: np.ndarray
    dt: float | None

    def dataset(self) -> xr.Dataset:
        model, gathered = self.figures.model, self.figures.gathered
        variables: dict[str, Any] = {"paths": gathered.paths, "stopped_paths": (~self.figures.running).sum()}
        for key, figure in self.figures.headline():
            estimate = self._exact_if_certain(moments.estimate(*figure, self.figures.antithetic))
            dims = particle_dims(model) if figure.values.ndim > 1 else ()
            variables |= _named(key, dims, estimate, self.bias.error(key, estimate) if self.bias else None)
        variables |= self._through_time() | self._of_each_path()
        coords = {"time": self.times, "particle": np.arange(1, model.count + 1), "path": np.arange(gathered.paths)}
        if model.dimension > 1:
            coords["axis"] = np.array(list(AXES[: model.dimension]))
        for name, law in self.figures.laws().items():
            step, cropped = (None, self.figures.has_heavy_tail) if name == "gap" else (self.dt, False)
            edges = bin_edges(law, _UPPER[name], step, cropped)
            estimate = self._exact_if_certain(density(law, edges, self.figures.antithetic))
            error = estimate.bound + self.bias.of_density(name, edges) if self.bias else None
            variables |= _named(f"{name}_density", (name,), estimate, error)
            coords[name] = edges[:-1] + (edges[1] - edges[0]) / 2
        return xr.Dataset(variables, coords)

    def _exact_if_certain(self, estimate: moments.Estimate) -> moments.Estimate:
        if self.figures.model.is_random or self.figures.gathered.paths > 1:
            return estimate
        return moments.Estimate(estimate.value, 0 * abs(estimate.value), 0 * abs(estimate.value))

    def _of_each_path(self) -> dict[str, Any]:
        model, gathered = self.figures.model, self.figures.gathered
        meanings = {"flag_values": [RUNNING, COLLIDED, UNSOLVED], "flag_meanings": "finished collided unsolved"}
        variables: dict[str, Any] = {
            f"final_{name}": (("path", *particle_dims(model)), gathered[name].T.reshape(-1, *model.q.shape))
            for name in "qp"
        }
        variables["status"] = "path", gathered["status"].astype(np.int8), meanings
        variables["stop_time"] = "path", gathered["stop_time"]
        if "crossed" in gathered.each:
            code = gathered["pair"].astype(np.int64)
            pair = np.array(
                [np.where(code >= 0, each + 1, 0).astype(np.int32) for each in np.divmod(code, model.count)]
            )
            variables["first_pair"], variables["crossing_odds"] = (
                (("path", "member"), pair.T),
                ("path", gathered["odds"]),
            )
            variables |= {name: ("path", gathered[name]) for name in ("crossed", "first_crossing")}
        return variables

    def _through_time(self) -> dict[str, Any]:
        model, gathered, n = self.figures.model, self.figures.gathered, self.figures.model.q.size
        draws = gathered.pair_moments if self.figures.antithetic else gathered.moments
        estimate = self._exact_if_certain(moments.estimate_from(draws)._replace(value=moments.mean(gathered.moments)))
        bias = self.bias.through_time(self.times) if self.bias else None
        variables: dict[str, Any] = {"running_t": ("time", gathered.moments[0, :, 0].astype(np.int64))}
        for name, rows, dims, shape in (
            ("q", slice(n), particle_dims(model), model.q.shape),
            ("p", slice(n, 2 * n), particle_dims(model), model.q.shape),
            ("hamiltonian", slice(2 * n, 2 * n + 1), (), ()),
            ("momentum", slice(2 * n + 1, None), particle_dims(model)[1:], model.q.shape[1:]),
        ):
            part = moments.Estimate(*(each[:, rows].reshape(-1, *shape) for each in estimate))
            error = None if bias is None else part.bound + bias[:, rows].reshape(-1, *shape)
            variables |= _named(f"mean_{name}_t", ("time", *dims), part, error)
        return variables


def _named(key: str, dims: tuple[str, ...], estimate: moments.Estimate, error: np.ndarray | None) -> dict[str, Any]:
    parts = {"": estimate.value, "_se": estimate.se} | ({} if error is None else {"_error": error})
    return {key + suffix: (dims, values) for suffix, values in parts.items()}


def sample_paths(model: Model, samples: np.ndarray, times: np.ndarray, numbers: np.ndarray) -> xr.Dataset:
    """From snapshots (time, row, sample). A path that has stopped stays at its last good state."""
    n, dims = model.q.size, ("sample", "sample_time", *particle_dims(model))
    by_sample, shape = samples.transpose(2, 0, 1), (numbers.size, times.size, *model.q.shape)
    variables = {
        "sample_q": (dims, by_sample[..., :n].reshape(shape)),
        "sample_p": (dims, by_sample[..., n : 2 * n].reshape(shape)),
        "sample_running": (dims[:2], by_sample[..., -1] == RUNNING),
    }
    return xr.Dataset(variables, {"sample": numbers, "sample_time": times})
