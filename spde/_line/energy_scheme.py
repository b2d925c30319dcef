"""The scheme for the peakon kernel."""

import numpy as np

from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.jit.loops import loop
from pulsons.core.model.kernel import Kernel, X
from pulsons.core.model.model import Model
from pulsons.spde._line.scheme import Scheme
from pulsons.spde._line.stencils import GHOST, filter_powers, invert_helmholtz, slope, upwind_flux, wrap

#: The limiter adds first-order damping where the grid's slope holds more than this times the energy carried.
_ALLOWED_EXCESS, _MOST_DAMPING = 1.2, 0.8


class EnergyScheme(Scheme):
    """Evolve u together with its energy density mu = u^2 + alpha^2 u_x^2, which keeps a peakon's speed right.

    With A = 1 - alpha^2 d^2/dx^2, P = A^-1 (u^2 + mu)/2 and G = A^-1 (2 eta' u + alpha^2 eta'' u_x):

        u_t + (u^2/2 + eta u + P)_x = eta' u - G
        mu_t + ((u + eta) mu + 2 u P - u^3)_x = eta' (2 u^2 - mu) - 2 u G - 2 alpha^2 u_x G_x

    It takes any transport noise and costs O(n) a substep. Its order is about 1.5 on peakons, and 4 on smooth data.
    """

    def __init__(self, model: Model, kernel: Kernel, length: float, points: int, alpha: float) -> None:
        super().__init__(model, kernel, length, points)
        self.alpha, self.powers = alpha, filter_powers(alpha / self.h, points)

    def initial(self) -> np.ndarray:
        if self.model.profile is None:
            return self._cell_averages()
        data, k = self.model.profile(self.x), 2 * np.pi * np.fft.rfftfreq(self.x.size, self.h)
        if self.model.profile.name == "m0":
            data = np.fft.irfft(np.fft.rfft(data) * 2 * self.alpha / (1 + (self.alpha * k) ** 2))
        # A fourth-order estimate of u_x^2 from the squared slopes between points, so that a kink keeps its energy.
        ahead = np.roll(data, -1)
        between = ((27 * (ahead - data) - np.roll(ahead, -1) + np.roll(data, 1)) / (24 * self.h)) ** 2
        at_points = (9 * (between + np.roll(between, 1)) - np.roll(between, -1) - np.roll(between, 2)) / 16
        return np.array([data, data**2 + self.alpha**2 * at_points])

    def _cell_averages(self) -> np.ndarray:
        """Exact, from u - alpha^2 u_xx = 2 alpha m."""
        q, p, alpha, n = self.model.q, self.model.p, self.alpha, self.x.size
        cell = np.floor(q / self.h + 0.5)
        q = q + 1e-9 * self.h * np.sign(cell * self.h - q)  # off the faces, and into the cell that owns it
        faces, u, u_x, at_peaks = self.x - self.h / 2, np.zeros(n), np.zeros(n), np.zeros(q.size)
        for position, height in zip(q, p):
            value, gradient = on_arrays(
                [self.kernel.expression, self.kernel.slope], {**self.kernel.values, X: faces - position}
            )
            u, u_x, at_peaks = (
                u + height * value,
                u_x + height * gradient,
                at_peaks + height * self.kernel(q - position),
            )
        fluxes = alpha**2 * np.array([u_x, u * u_x])
        sources = [np.bincount((cell % n).astype(int), 2 * alpha * weights, n) for weights in (p, p * at_peaks)]
        return (np.roll(fluxes, -1, axis=1) - fluxes + sources) / self.h

    def runge_kutta(self, state: np.ndarray, eta: np.ndarray, dt: float, steps: int) -> None:
        _runge_kutta(state, eta, self.h, self.alpha, self.powers, dt, steps)

    def velocity(self, state: np.ndarray) -> np.ndarray:
        return state[0]

    def momentum_density(self, state: np.ndarray) -> np.ndarray:
        u = state[0]
        return (u - (self.alpha / self.h) ** 2 * (np.roll(u, 1) - 2 * u + np.roll(u, -1))) / (2 * self.alpha)

    def energy(self, state: np.ndarray) -> float:
        return self.h * state[1].sum() / (4 * self.alpha)


@loop
def _runge_kutta(
    state: np.ndarray, eta: np.ndarray, h: float, alpha: float, powers: np.ndarray, dt: float, steps: int
) -> None:
    n = state.shape[1]
    noise, stage, work = np.empty((3, n + 2 * GHOST)), np.empty((2, n + 2 * GHOST)), np.empty((9, n + 2 * GHOST))
    rate, total = np.empty((2, n)), np.empty((2, n))
    for row in range(3):
        for j in range(n):
            noise[row, j + GHOST] = eta[row, j]
        wrap(noise[row])
    for row in range(2):
        for j in range(n):
            stage[row, j + GHOST] = total[row, j] = state[row, j]
    for _ in range(steps):
        for weight, reach in ((dt / 6, dt / 2), (dt / 3, dt / 2), (dt / 3, dt), (dt / 6, 0.0)):
            _rates(stage[0], stage[1], noise, h, alpha, powers, work, rate)
            for row in range(2):
                y, k, ahead, added = state[row], rate[row], stage[row], total[row]
                if reach:
                    for j in range(n):
                        added[j] += weight * k[j]
                        ahead[j + GHOST] = y[j] + reach * k[j]
                else:
                    for j in range(n):
                        y[j] = ahead[j + GHOST] = added[j] = added[j] + weight * k[j]


@loop
def _rates(
    u: np.ndarray, mu: np.ndarray, noise: np.ndarray, h: float, alpha: float, powers: np.ndarray,
    work: np.ndarray, rate: np.ndarray,
) -> None:  # fmt: skip
    """The right-hand sides. Each loop writes one array, which lets the compiler vectorise it."""
    size, n, square = u.size, u.size - 2 * GHOST, alpha**2
    eta, eta_x, eta_xx, du, dmu = noise[0], noise[1], noise[2], rate[0], rate[1]
    u_x, P, G, G_x, speed, f, flux = work[2], work[3], work[4], work[5], work[6], work[7], work[8]
    wrap(u)
    wrap(mu)
    slope(u, h, u_x)
    for j in range(size):
        P[j] = 0.5 * (u[j] ** 2 + mu[j])
    for j in range(size):
        G[j] = 2 * eta_x[j] * u[j] + square * eta_xx[j] * u_x[j]
    invert_helmholtz(P, G, powers, work)
    slope(G, h, G_x)

    for j in range(size):
        speed[j] = u[j] + eta[j]
    for j in range(size):
        f[j] = (0.5 * u[j] + eta[j]) * u[j] + P[j]
    upwind_flux(f, u, speed, flux)
    stiffness, per_h = square / h**2, 1 / h
    for j in range(n + 1):
        jump = u[j + 3] - u[j + 2]
        seen = 0.5 * (u[j + 2] ** 2 + u[j + 3] ** 2) + stiffness * jump**2
        theta = min(max(1 - _ALLOWED_EXCESS * 0.5 * (mu[j + 2] + mu[j + 3]) / (seen + 1e-200), 0.0), _MOST_DAMPING)
        flux[j] -= 0.5 * theta * max(abs(speed[j + 2]), abs(speed[j + 3])) * jump
    for j in range(n):
        du[j] = (flux[j] - flux[j + 1]) * per_h + eta_x[j + 3] * u[j + 3] - G[j + 3]

    for j in range(size):
        f[j] = speed[j] * mu[j] + (2 * P[j] - u[j] ** 2) * u[j]
    upwind_flux(f, mu, speed, flux)
    for j in range(size):
        f[j] = eta_x[j] * (2 * u[j] ** 2 - mu[j]) - 2 * (u[j] * G[j] + square * u_x[j] * G_x[j])
    for j in range(n):
        dmu[j] = (flux[j] - flux[j + 1]) * per_h + f[j + 3]
