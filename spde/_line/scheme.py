"""What the grid schemes share: the grid, the noise fields, and the substeps."""

import math
from abc import ABC, abstractmethod

import numpy as np

from pulsons.core.errors import InputError
from pulsons.core.formulas.derivatives import derivative
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.model.analysis import transport_fields
from pulsons.core.model.kernel import Kernel, X
from pulsons.core.model.model import Model
from pulsons.core.parallel.sharing import Tick

#: Cells crossed in a substep, at most. RK4 with the fifth-order flux is stable to about 1.7.
COURANT = 1.0
#: A path that needs more substeps than this in one interval has blown up.
_MAX_SUBSTEPS = 100_000
#: Grid points times substeps in one compiled call: few enough that Ctrl-C is seen at once.
_WORK = 2_000_000


class Scheme(ABC):
    """On each interval W is linear, so the noise is the steady field eta = sum xi_i dW_i/dt."""

    def __init__(self, model: Model, kernel: Kernel, length: float, points: int) -> None:
        self.model, self.kernel, self.length = model, kernel, length
        self.h, self.x = length / points, np.arange(points) * length / points
        rows = []
        for field in transport_fields(model):
            first = derivative(field, X)
            rows.append(on_arrays([field, first, derivative(first, X)], model.values | {X: self.x}))
        self.xi = np.reshape(rows, (len(rows), 3, points))  # (field, derivative, point)
        if not np.isfinite(self.xi).all():
            raise InputError("xi or one of its first two derivatives is not finite on the grid; use a smooth field.")

    def advance(self, state: np.ndarray, dw: np.ndarray, dt: float, tick: Tick) -> bool:
        """Cross one interval in place. Return whether the state is still finite."""
        eta = np.einsum("i,ijk->jk", dw / dt, self.xi)
        u = self.velocity(state)
        speed = max(abs(u).max(), abs(u + eta[0]).max(), 2 * self.h * abs(eta[1]).max())
        needed = dt * speed / (COURANT * self.h)
        if not needed < _MAX_SUBSTEPS:
            return False
        substeps, chunk = max(1, math.ceil(needed)), max(1, _WORK // self.x.size)
        for done in range(0, substeps, chunk):
            self.runge_kutta(state, eta, dt / substeps, min(chunk, substeps - done))
            tick(0)
        return bool(abs(state).max() < 1e100)

    @abstractmethod
    def initial(self) -> np.ndarray: ...

    @abstractmethod
    def runge_kutta(self, state: np.ndarray, eta: np.ndarray, dt: float, steps: int) -> None:
        """Classical RK4 steps, in place. `eta` has the field and its first two derivatives."""

    @abstractmethod
    def velocity(self, state: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def momentum_density(self, state: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def energy(self, state: np.ndarray) -> float:
        """H = 1/2 of the integral of u m."""
