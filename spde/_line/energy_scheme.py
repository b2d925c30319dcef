"""The scheme for the peakon kernel."""

import numpy as np

from pulsons.core.data.profile import Profile
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.jit.compiler import compiled
from pulsons.core.model.kernel import X
from pulsons.core.model.model import Model
from pulsons.core.parallel.sharing import Tick
from pulsons.core.time.brownian import padded
from pulsons.spde._line.energy_steps import START, Grid, Run, Terms, energy_steps, inverse_of_a, work_rows
from pulsons.spde._line.stencils import neighbours, slope
from pulsons.spde._scheme import HUGE, Events, Scheme

#: Grid points times substeps in one compiled call: few enough that Ctrl-C is seen at once.
_WORK = 2_000_000
#: Paths in a vector, and the fewest that are worth one. More lanes would not stay in the processor's cache.
_LANES, _FEWEST_IN_LANES = 8, 3


class EnergyScheme(Scheme):
    """Evolve u together with its energy density mu = u^2 + alpha^2 u_x^2, which keeps a peakon's speed right.

    With A = 1 - alpha^2 d^2/dx^2, P = A^-1 (u^2 + mu)/2 and the steady fields eta, f and g of xi, sflt and additive,

        G = A^-1 (2 eta' u + alpha^2 eta'' u_x) + K * (u f' + 2 f u_x) - g
        u_t + (u^2/2 + eta u + P)_x = eta' u - G + nu u_xx
        mu_t + ((u + eta) mu + 2 u P - u^3)_x = eta' (2 u^2 - mu) - 2 u G - 2 alpha^2 u_x G_x

    With dispersion these hold for u + kappa, with eta - kappa. With viscosity there is no kink, and mu is taken from u.
    A substep costs O(n). The order is about 1.5 on peakons, and 4 on smooth data.
    """

    group = _LANES

    def __init__(self, model: Model, points: tuple[int, ...]) -> None:
        super().__init__(model, points)
        self.alpha, self.h, n = self.kernel.peakon_width or 0.0, self.spacings[0], points[0]
        #: The integral of K.
        self.mass = 2 * self.alpha * self.kernel.peak
        inverse = inverse_of_a(self.alpha, self.h)
        around = inverse["decay"] ** np.arange(n + 1) / (1 - inverse["decay"] ** n)
        tables: dict[str, np.ndarray | int] = {}
        for name, terms, derivatives in (
            ("xi", self.transport, 2),
            ("sflt", model.sflt, 1),
            ("additive", model.additive, 0),
        ):
            tables |= {name: self.sampled(terms, derivatives).transpose(2, 0, 1).copy(), f"{name}_count": len(terms)}
        self.grid = Grid(
            points=n,
            h=self.h,
            alpha=self.alpha,
            viscosity=model.viscosity,
            dispersion=model.dispersion,
            kernel_mass=self.mass,
            around=np.where(abs(around) > 1e-100, around, 0),
            **inverse,
            **tables,
        )

    def initial(self) -> np.ndarray:
        profile, shift = self.model.profile, self.model.dispersion
        if not isinstance(profile, Profile):
            u, mu = self._cell_averages()
            return np.array([u + shift, mu + (2 * u + shift) * shift])
        data, k = profile(self.x[0]), 2 * np.pi * np.fft.rfftfreq(self.points[0], self.h)
        if profile.name == "m0":
            data = np.fft.irfft(np.fft.rfft(data) * self.mass / (1 + (self.alpha * k) ** 2))
        return self.from_velocity(data[None, None])[0]

    def from_velocity(self, u: np.ndarray) -> np.ndarray:
        """u_x^2 is taken to fourth order from the squared slopes between points, so that a kink keeps its energy."""
        behind, here, ahead, beyond = neighbours(u + self.model.dispersion, -1, 4)
        between = neighbours(((27 * (ahead - here) - beyond + behind) / (24 * self.h)) ** 2, -2, 4)
        at_points = (9 * (between[1] + between[2]) - between[0] - between[3]) / 16
        return np.concatenate([here, here**2 + self.alpha**2 * at_points], axis=1)

    def _cell_averages(self) -> np.ndarray:
        """Exact, from u - alpha^2 u_xx = mass m."""
        q, p, alpha, n = self.model.q, self.model.p, self.alpha, self.points[0]
        cell = np.floor(q / self.h + 0.5)
        q = q + 1e-9 * self.h * np.sign(cell * self.h - q)  # off the faces, and into the cell that owns it
        faces, u, u_x, at_peaks = self.x[0] - self.h / 2, np.zeros(n), np.zeros(n), np.zeros(q.size)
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
        sources = [np.bincount((cell % n).astype(int), self.mass * weights, n) for weights in (p, p * at_peaks)]
        return (np.roll(fluxes, -1, axis=1) - fluxes + sources) / self.h

    def advance(self, state: np.ndarray, increments: np.ndarray, dt: float, tick: Tick) -> Events:
        model, in_lanes = self.model, len(state) >= _FEWEST_IN_LANES
        terms = Terms(in_lanes, bool(self.transport), bool(model.sflt), bool(model.additive), model.viscosity > 0)
        routine, width = compiled(energy_steps, terms, _LANES), _LANES if in_lanes else 1
        events = Events(*np.empty((2, len(state))))
        work = _aligned((self.points[0], work_rows(terms), width))
        for paths in padded(np.arange(len(state)), width).reshape(-1, width):
            work[:, START : START + 2] = state[paths].T
            interval, left, length = np.zeros((3, width))
            stop, breaking = np.full(width, np.nan), np.full(width, np.inf)
            run = Run(
                dt=dt,
                intervals=len(increments),
                rates=np.ascontiguousarray(increments[..., paths] / dt),
                work=work,
                interval=interval,
                left=left,
                length=length,
                stop=stop,
                breaking=breaking,
                budget=max(1, _WORK // self.points[0]),
            )
            while ((interval < len(increments)) & np.isnan(stop)).any():
                routine(self.grid, run)
                tick(0)
            state[paths], events.stop[paths], events.breaking[paths] = work[:, START : START + 2].T, stop, breaking
        blown = ~(abs(state[:, 0]).max(axis=1) < HUGE)
        events.stop[blown & np.isnan(events.stop)] = (len(increments) - 1) * dt
        state[~np.isnan(events.stop)] = np.nan
        return events

    def velocity(self, state: np.ndarray) -> np.ndarray:
        return state[:, :1] - self.model.dispersion

    def momentum_density(self, state: np.ndarray) -> np.ndarray:
        behind, u, ahead = neighbours(self.velocity(state), -1, 3)
        return (u - (self.alpha / self.h) ** 2 * (behind - 2 * u + ahead)) / self.mass

    def energy(self, state: np.ndarray) -> np.ndarray:
        u, shift = self.velocity(state)[:, 0], self.model.dispersion
        if self.model.viscosity:
            density = u**2 + (self.alpha / self.h * slope(neighbours(u, -2, 5))) ** 2
        else:
            density = state[:, 1] - (2 * u + shift) * shift
        return self.h * density.sum(axis=1) / (2 * self.mass)


def _aligned(shape: tuple[int, int, int]) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    room = np.empty(np.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)
