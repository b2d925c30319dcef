"""Where the grid's paths begin: at the model's start, at the user's own u, or at the end of an earlier result."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pulsons.core.errors import InputError
from pulsons.core.settings import numeric_array
from pulsons.core.store.continuing import Earlier
from pulsons.spde._batch import Track
from pulsons.spde._scheme import thinned
from pulsons.spde._statistics import state_name


@dataclass(frozen=True)
class Start:
    """`u` is (path, component, *points)."""

    u: np.ndarray | None
    earlier: Earlier | None
    _initial: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)

    def __call__(self, track: Track, paths: np.ndarray) -> np.ndarray:
        scheme = track.scheme
        own_points = np.array if track.name == "fine" else thinned
        if self.earlier is not None:
            states = self.earlier.result.get(state_name(track.name))
            if states is not None and len(states) > paths[-1]:
                return states.values[paths]
            return own_points(self.earlier.result["final_state"].values[paths]).copy()
        if self.u is not None:
            return scheme.from_velocity(own_points(self.u[paths]))
        if scheme.points not in self._initial:
            self._initial[scheme.points] = scheme.initial()
        return np.repeat(self._initial[scheme.points][None], paths.size, axis=0)


def read_starts(starts: ArrayLike, dimension: int) -> np.ndarray:
    u = numeric_array("starts", starts)
    u = u[:, None] if dimension == 1 else u
    if u.ndim != 2 + dimension or u.shape[1] != dimension or not u.size:
        shape = "(paths, points)" if dimension == 1 else f"(paths, {dimension} components, *points)"
        raise InputError(f"starts must be u for every path, of the shape {shape}.")
    return u


def require_state(earlier: Earlier) -> None:
    if "final_state" not in earlier.result:
        raise InputError(
            "after: this result lacks the scheme's state, and u alone does not determine it. It is from an older "
            "release, or had too many paths to keep it; repeat its run, with spde.samples equal to spde.paths."
        )
