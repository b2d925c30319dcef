"""The scheme for any other kernel, without viscosity."""

import math

import numpy as np

from pulsons.core.data.fourier import deconvolved, transform, wavenumbers
from pulsons.core.data.profile import Profile
from pulsons.core.jit import elementary as ops
from pulsons.core.jit.compiler import WIDTH, compiled
from pulsons.core.jit.records import Int, Real, Reals
from pulsons.core.jit.routine import Routine
from pulsons.core.model.model import Model
from pulsons.core.parallel.sharing import Tick
from pulsons.spde._line.stencils import COURANT, upwind_flux
from pulsons.spde._scheme import HUGE, MAX_SUBSTEPS, PathByPath

#: A pulson starts as exp(-(x/w)^2), with w this many cells: narrower ones ripple, and wider ones blur u.
_BLOB = 2.75
#: Points that the flux needs beyond each end.
_GHOST = 3


class MomentumScheme(PathByPath):
    """M_t + (v M)_x = -M v_x - (u f' + 2 f u_x) + K^-1 g, with v = u + eta, M = m + kappa/(integral of K), and
    u = K * m by FFT. `frozen` holds u at its start.

    It takes any kernel, and costs O(n log n) a substep. Its order is about 2 on pulsons, and 4 on smooth data.
    """

    def __init__(self, model: Model, points: tuple[int, ...], frozen: bool = False) -> None:
        super().__init__(model, points)
        (k,), self.h = wavenumbers(model.lengths, points), self.spacings[0]
        self.symbol = transform(self.kernel, k)
        self.transforms = np.array([self.symbol, 1j * k * self.symbol])
        self.level = model.dispersion / self.symbol[0] if model.dispersion else 0.0
        self.xi, self.sflt = self.sampled(self.transport, 1), self.sampled(model.sflt, 1)
        self.pushes = self._deconvolved(self.sampled(model.additive), "additive")
        self.fixed = self._convolved(self.initial()[0]) if frozen else None
        self.wrapping = np.arange(-_GHOST, points[0] + _GHOST + WIDTH) % points[0]

    def initial(self) -> np.ndarray:
        (x,), length = self.x, self.model.lengths[0]
        if isinstance(self.model.profile, Profile):
            return self.model.profile.momentum_density(x)[None].copy()
        m = np.zeros(x.size)
        for q, p in zip(self.model.q, self.model.p):
            blob = np.exp(-((((x - q + length / 2) % length - length / 2) / (_BLOB * self.h)) ** 2))
            m += p * blob / (self.h * blob.sum())
        return m[None]

    def from_velocity(self, u: np.ndarray) -> np.ndarray:
        return self._deconvolved(u, "starts")

    def advance_one(self, state: np.ndarray, rates: np.ndarray, dt: float, tick: Tick) -> int:
        m = state[0]
        for done, kinds in enumerate(map(self.by_kind, rates)):
            steady = [np.tensordot(each, table, 1) for each, table in zip(kinds, (self.xi, self.sflt, self.pushes))]
            u, (eta, eta_x) = self._velocity_and_slope(m)[0], steady[0]
            turning = max(abs(eta_x).max(), 2 * abs(steady[1][0]).max() * abs(self.transforms[1]).max())
            speed = max(abs(u).max(), abs(u + eta).max(), 2 * self.h * turning) + 2 * abs(self.model.dispersion)
            if not (needed := dt * speed / (COURANT * self.h)) < MAX_SUBSTEPS:
                return done
            substeps = max(1, math.ceil(needed))
            for step in [dt / substeps] * substeps:
                k1 = self._rate(m, steady)
                k2 = self._rate(m + step / 2 * k1, steady)
                k3 = self._rate(m + step / 2 * k2, steady)
                m += step / 6 * (k1 + 2 * (k2 + k3) + self._rate(m + step * k3, steady))
                tick(0)
            if not abs(m).max() < HUGE:
                return done
        return len(rates)

    def velocity(self, state: np.ndarray) -> np.ndarray:
        return self._convolved(state)[:, :1] if self.fixed is None else self.fixed[0] + 0 * state

    def momentum_density(self, state: np.ndarray) -> np.ndarray:
        return state

    def energy(self, state: np.ndarray) -> np.ndarray:
        return 0.5 * self.h * (state[:, 0] * self._convolved(state)[:, 0]).sum(axis=1)

    def _rate(self, m: np.ndarray, steady: list[np.ndarray]) -> np.ndarray:
        (u, u_x), ((eta, eta_x), (f, f_x), (push,)) = self._velocity_and_slope(m), steady
        total, inflow = m + self.level, np.empty(m.size + WIDTH)
        compiled(_inflow)(total.take(self.wrapping), (u + eta).take(self.wrapping), m.size, self.h, inflow)
        rate = inflow[: m.size] - total * (u_x + eta_x)
        return rate - (u * f_x + 2 * f * u_x) + push if self.model.sflt or self.model.additive else rate

    def _velocity_and_slope(self, m: np.ndarray) -> np.ndarray:
        return self._convolved(m) if self.fixed is None else self.fixed

    def _convolved(self, m: np.ndarray) -> np.ndarray:
        return np.fft.irfft(self.transforms * np.fft.rfft(m))

    def _deconvolved(self, u: np.ndarray, name: str) -> np.ndarray:
        return np.fft.irfft(deconvolved(np.fft.rfft(u), self.symbol, name)) if u.size else u


def _inflow(routine: Routine, _: None, y: Reals, speed: Reals, points: Int, h: Real, out: Reals) -> None:
    """-(speed y)_x, from arrays with ghost points."""
    for j in routine.range(0, points, routine.width):
        ys, speeds = ([each.load(j + k) for k in range(2 * _GHOST + 1)] for each in (y, speed))
        fs = [a * b for a, b in zip(ys, speeds)]
        left, right = (
            upwind_flux(fs[k:], ys[k:], ops.maximum(ops.abs(speeds[k + 2]), ops.abs(speeds[k + 3]))) for k in (0, 1)
        )
        out.store(j, (left - right) / h)
