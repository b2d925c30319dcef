"""What every grid scheme offers. On each interval of dt, W is linear, so each noise is a steady field."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pulsons.core.data.fourier import grid_points
from pulsons.core.errors import InputError
from pulsons.core.formulas.derivatives import derivative
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.model.analysis import components, transport_terms
from pulsons.core.model.kernel import X
from pulsons.core.model.model import Model
from pulsons.core.model.noise import POSITION, Noise, no_value
from pulsons.core.parallel.sharing import Tick

#: A path that needs more substeps than this in one interval has blown up.
MAX_SUBSTEPS = 100_000
#: And so has one with a value this large.
HUGE = 1e100


class Events(NamedTuple):
    """For each path, in time from the call's start: when it blew up, and by when it must break. NaN if not."""

    stop: np.ndarray
    breaking: np.ndarray


class Scheme(ABC):
    """A state has the shape (path, row, *points). The fields u and m have (path, component, *points)."""

    #: The paths that are best advanced together.
    group = 1

    def __init__(self, model: Model, points: tuple[int, ...]) -> None:
        assert model.kernel is not None
        self.model, self.kernel, self.points, self.transport = model, model.kernel, points, transport_terms(model)
        self.x = grid_points(model.lengths, points)
        self.spacings = [length / n for length, n in zip(model.lengths, points)]
        self.cell, self.axes = math.prod(self.spacings), tuple(range(-len(points), 0))

    def sampled(self, terms: Sequence[Noise], derivatives: int = 0) -> np.ndarray:
        """(term, row, *points). The rows are the components, or on the line a field and its derivatives."""
        table = np.empty((len(terms), len(self.points) + derivatives, *self.points))
        for rows, term in zip(table, terms):
            expressions = components(term, len(self.points))
            for _ in range(derivatives):
                expressions.append(derivative(expressions[-1], X))
            rows[:] = on_arrays(expressions, self.model.values | dict(zip(POSITION, self.x)))
            if (bad := ~np.isfinite(rows).all(axis=0)).any():
                point = {name: x[bad][0] for name, x in zip(POSITION, np.broadcast_arrays(*self.x))}
                raise InputError(f"{no_value(term.text, point)}; use a smooth field.")
        return table

    def by_kind(self, rates: np.ndarray) -> list[np.ndarray]:
        """dW/dt, split along its first axis among xi, sflt and additive."""
        return np.split(rates, np.cumsum([len(self.transport), len(self.model.sflt)]))

    @abstractmethod
    def initial(self) -> np.ndarray:
        """The state of one path, at the model's start."""

    @abstractmethod
    def from_velocity(self, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def advance(self, state: np.ndarray, increments: np.ndarray, dt: float, tick: Tick) -> Events:
        """Cross the intervals of `increments`, (interval, process, path), in place. A path that blows up turns NaN."""

    @abstractmethod
    def velocity(self, state: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def momentum_density(self, state: np.ndarray) -> np.ndarray: ...

    def energy(self, state: np.ndarray) -> np.ndarray:
        """H = 1/2 of the integral of u . m, for each path."""
        return (
            0.5 * self.cell * (self.velocity(state) * self.momentum_density(state)).reshape(len(state), -1).sum(axis=1)
        )


class PathByPath(Scheme):
    """A scheme that takes one path and one interval at a time."""

    def advance(self, state: np.ndarray, increments: np.ndarray, dt: float, tick: Tick) -> Events:
        stop = np.full(len(state), np.nan)
        for path in np.flatnonzero(~np.isnan(state.reshape(len(state), -1)[:, 0])):
            if (done := self.advance_one(state[path], increments[..., path] / dt, dt, tick)) < len(increments):
                state[path], stop[path] = np.nan, done * dt
        return Events(stop, np.full(len(state), np.nan))

    @abstractmethod
    def advance_one(self, state: np.ndarray, rates: np.ndarray, dt: float, tick: Tick) -> int:
        """With dW/dt as (interval, process). Return the number of intervals that were crossed."""


def thinned(values: np.ndarray) -> np.ndarray:
    """(path, row, *points) at every second point along each axis."""
    return values[(slice(None),) * 2 + (slice(None, None, 2),) * (values.ndim - 2)]
