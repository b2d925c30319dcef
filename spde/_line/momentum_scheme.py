"""The scheme for any other kernel."""

import numpy as np

from pulsons.core.jit.loops import loop
from pulsons.core.model.kernel import Kernel
from pulsons.core.model.model import Model
from pulsons.spde._line.scheme import Scheme
from pulsons.spde._line.stencils import GHOST, upwind_flux, wrap

#: A pulson starts as exp(-(x/w)^2), with w this many cells: narrower ones ripple, and wider ones blur u.
_BLOB = 2.75


class MomentumScheme(Scheme):
    """m_t + (v m)_x = -m v_x, with v = u + eta, and u = K * m by FFT. `frozen` holds u at its start.

    It takes any kernel and any transport noise, and costs O(n log n) a substep. Its order is about 2 on pulsons.
    """

    def __init__(self, model: Model, kernel: Kernel, length: float, points: int, frozen: bool) -> None:
        super().__init__(model, kernel, length, points)
        self.k = 2 * np.pi * np.fft.rfftfreq(points, self.h)
        # Sampled finely, since a kernel with a kink aliases.
        transform = np.fft.rfft(kernel(np.arange(16 * points) * self.h / 16)).real[: self.k.size] * self.h / 16
        self.transforms = np.array([transform, 1j * self.k * transform])
        self.fixed = self._convolved(self.initial()) if frozen else None

    def initial(self) -> np.ndarray:
        if self.model.profile is not None:
            return self.model.profile.momentum_density(self.x).copy()
        m = np.zeros(self.x.size)
        for q, p in zip(self.model.q, self.model.p):
            distance = (self.x - q + self.length / 2) % self.length - self.length / 2
            blob = np.exp(-((distance / (_BLOB * self.h)) ** 2))
            m += p * blob / (self.h * blob.sum())
        return m

    def runge_kutta(self, state: np.ndarray, eta: np.ndarray, dt: float, steps: int) -> None:
        def rate(m: np.ndarray) -> np.ndarray:
            return _rate(m, (self._convolved(m) if self.fixed is None else self.fixed) + eta[:2], self.h)

        for _ in range(steps):
            k1 = rate(state)
            k2 = rate(state + dt / 2 * k1)
            k3 = rate(state + dt / 2 * k2)
            state += dt / 6 * (k1 + 2 * (k2 + k3) + rate(state + dt * k3))

    def velocity(self, state: np.ndarray) -> np.ndarray:
        return (self._convolved(state) if self.fixed is None else self.fixed)[0]

    def momentum_density(self, state: np.ndarray) -> np.ndarray:
        return state

    def energy(self, state: np.ndarray) -> float:
        return 0.5 * self.h * (state * self._convolved(state)[0]).sum()

    def _convolved(self, m: np.ndarray) -> np.ndarray:
        """u and u_x."""
        return np.fft.irfft(self.transforms * np.fft.rfft(m))


@loop
def _rate(m: np.ndarray, v: np.ndarray, h: float) -> np.ndarray:
    n = m.size
    y, speed, flux, out = np.empty(n + 2 * GHOST), np.empty(n + 2 * GHOST), np.empty(n + 1), np.empty(n)
    for j in range(n):
        y[j + GHOST], speed[j + GHOST] = m[j], v[0, j]
    wrap(y)
    wrap(speed)
    upwind_flux(speed * y, y, speed, flux)
    for j in range(n):
        out[j] = (flux[j] - flux[j + 1]) / h - m[j] * v[1, j]
    return out
