"""What the two engines have in common: the state of a batch, and its Wiener increments."""

import math
from abc import ABC, abstractmethod

import numpy as np

from pulsons.core.model.model import Model
from pulsons.core.moments import moments
from pulsons.core.parallel.sharing import Tick
from pulsons.core.time.brownian import Brownian, SuppliedIncrements
from pulsons.particles._engine.events import EVENT_ROWS, RUNNING
from pulsons.particles._integrators import Integrator


class Stepper(ABC):
    """Advances a batch, one column a path.

    The state's rows are q, p, the last increments, and EVENT_ROWS.
    A snapshot's rows are q, p, H, total momentum and the status.
    """

    #: Columns are padded to a multiple of this.
    lanes: int

    def __init__(self, model: Model, integrator: Integrator, noise: Brownian, total_steps: int) -> None:
        self.model, self.integrator, self.noise, self.total_steps = model, integrator, noise, total_steps
        self.size, self.dt = model.q.size, noise.dt
        self.observed = 2 * self.size + model.dimension + 2
        # Clipping keeps the implicit equations solvable. At 5 sigma or more it costs no order (Milstein et al.).
        clip = not model.is_additive and not isinstance(noise, SuppliedIncrements)
        self.bound = math.sqrt(self.dt * max(25, 4 * abs(math.log(self.dt)))) if clip else None

    def clipped(self, increments: np.ndarray) -> np.ndarray:
        return increments if self.bound is None else increments.clip(-self.bound, self.bound, out=increments)

    def following(self, paths: np.ndarray, step: int) -> np.ndarray:
        """The increment of `step` where the integrator looks ahead to it, as (process, path)."""
        if step == self.total_steps or not self.integrator.lag:
            return np.zeros((self.noise.processes, paths.size))
        return self.clipped(np.ascontiguousarray(self.noise.increments(paths, step, step + 1)[0]))

    def snapshot(self, state: np.ndarray) -> np.ndarray:
        q, p, status = state[: self.size], state[self.size : 2 * self.size], state[-len(EVENT_ROWS)]
        momentum = p.reshape(self.model.count, -1, status.size).sum(axis=0)
        return np.vstack([q, p, np.broadcast_to(self.energy(q, p), status.shape), momentum, status])

    def moments(self, snapshots: np.ndarray) -> np.ndarray:
        return moments(snapshots[:, :-1], snapshots[:, -1:] == RUNNING)

    @abstractmethod
    def energy(self, q: np.ndarray, p: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def stretch(self, state: np.ndarray, paths: np.ndarray, first: int, saves: np.ndarray, tick: Tick) -> np.ndarray:
        """Cross the stretch that starts at step `first`. Return a snapshot after each of `saves` steps into it."""
