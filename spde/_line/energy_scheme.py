"""The scheme for the peakon kernel."""

import math

import numpy as np

from pulsons.core.data.profile import Profile
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.jit.compiler import compiled
from pulsons.core.model.kernel import X
from pulsons.core.model.model import Model
from pulsons.core.parallel.sharing import Tick
from pulsons.core.time.brownian import padded
from pulsons.spde._line.energy_steps import GHOST, START, SWEPT, Grid, Run, Terms, energy_steps, inverse_of_a, work_rows
from pulsons.spde._line.stencils import neighbours, slope
from pulsons.spde._scheme import HUGE, Events, Scheme

#: Grid points times substeps in one compiled call: few enough that Ctrl-C is seen at once.
_WORK = 2_000_000
#: Lanes in a vector: more would not stay in the processor's cache. A piece of a path has at least so many points.
_LANES, _LEAST_PIECE = 8, 16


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
        self.alpha, self.h = self.kernel.peakon_width or 0.0, self.spacings[0]
        #: The integral of K.
        self.mass = 2 * self.alpha * self.kernel.peak
        kinds = (("xi", self.transport, 2), ("sflt", model.sflt, 1), ("additive", model.additive, 0))
        self.fields = {name: self.sampled(terms, derivatives) for name, terms, derivatives in kinds}
        self._grids: dict[int, Grid] = {}

    def _grid(self, pieces: int) -> Grid:
        if pieces not in self._grids:
            n, inverse = self.points[0], inverse_of_a(self.alpha, self.h)
            powers = np.pad(inverse["decay"] ** np.arange(n // pieces + 2 * SWEPT + 1), (2 * SWEPT, 0))
            swept = np.add.outer(np.arange(-SWEPT, n // pieces + SWEPT), np.arange(0, n, n // pieces)) % n
            self._grids[pieces] = Grid(
                points=n // pieces,
                h=self.h,
                alpha=self.alpha,
                viscosity=self.model.viscosity,
                dispersion=self.model.dispersion,
                kernel_mass=self.mass,
                powers=np.where(abs(powers) > 1e-100, powers, 0),
                laps=1 / (1 - inverse["decay"] ** n),
                **inverse,
                **{name: table[..., swept].transpose(2, 0, 1, 3).copy() for name, table in self.fields.items()},
                **{f"{name}_count": len(table) for name, table in self.fields.items()},
            )
        return self._grids[pieces]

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
        model, n = self.model, self.points[0]
        alone = len(state) < _LANES - 1
        pieces = _LANES if alone and n % _LANES == 0 and n >= _LANES * _LEAST_PIECE else 1
        width = 1 if pieces == 1 and len(state) <= 2 else _LANES
        terms = Terms(width, pieces, bool(self.transport), bool(model.sflt), bool(model.additive), model.viscosity > 0)
        routine, events = compiled(energy_steps, terms, _LANES), Events(*np.empty((2, len(state))))
        work = _aligned((n // pieces + 2 * GHOST, work_rows(terms), width))
        own = work[GHOST:-GHOST, START : START + 2].T  # (lane, row, point)
        for group in padded(np.arange(len(state)), width // pieces).reshape(-1, width // pieces):
            paths = group.repeat(pieces)
            own[:] = state[group].reshape(len(group), 2, pieces, -1).swapaxes(1, 2).reshape(own.shape)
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
                routine(self._grid(pieces), run)
                tick(0)
            state[group] = own.reshape(len(group), pieces, 2, -1).swapaxes(1, 2).reshape(len(group), 2, n)
            events.stop[paths], events.breaking[paths] = stop, breaking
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
    room = np.empty(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)
