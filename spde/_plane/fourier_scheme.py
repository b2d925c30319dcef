"""The pseudo-spectral scheme, in one, two or three dimensions."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import reduce

import numpy as np
from scipy import fft

from pulsons.core.data.box import BoxProfile
from pulsons.core.data.fourier import deconvolved, transform, wavenumbers
from pulsons.core.data.profile import Profile
from pulsons.core.jit.compiler import compiled
from pulsons.core.model.model import Model
from pulsons.core.parallel.sharing import Tick
from pulsons.spde._plane.fused import Modes, Stage, collect, expand, field_count, multiply
from pulsons.spde._scheme import HUGE, MAX_SUBSTEPS, PathByPath

#: Cells crossed in a substep, at most. RK4 is stable to 0.9; on filaments less keeps the energy far better.
_COURANT_SMOOTH, _COURANT_KINKED = 0.5, 0.3
#: The filter exp(-36 (j/highest)^36) takes the highest mode down to round-off, and leaves two thirds of them alone.
_FILTER = 36
#: With this many points, one path's transforms are worth sharing among threads.
_SHARED_FROM = 2**15
#: Classical RK4 under an integrating factor: each stage's weight and reach, and whether half a step's damping follows.
_STAGES = ((1 / 6, 1 / 2, True), (1 / 3, 1 / 2, False), (1 / 3, 1.0, True), (1 / 6, 0.0, False))


class FourierScheme(PathByPath):
    """m_t + L_v m = nu Laplacian m, with v = K * m + eta; on the line with dispersion, sflt and additive noise too.

    It takes any radial kernel, and costs O(n log n) a substep. Smooth data converge spectrally, and at order 4 in time.
    Filaments converge at order 1. A kernel with a kink keeps two thirds of the modes, which conserves energy, and
    transforms skip the rest. A smooth one keeps all, behind a filter, which suits landmarks better.
    """

    def __init__(self, model: Model, points: tuple[int, ...], workers: int = 1) -> None:
        super().__init__(model, points)
        self.workers, self.dimension, kinked = workers, len(points), self.kernel.has_kink
        self.courant, self.columns = (
            _COURANT_KINKED if kinked else _COURANT_SMOOTH,
            (points[-1] - 1) // (3 if kinked else 2) + 1,
        )
        k = [each[..., : self.columns] for each in wavenumbers(model.lengths, points)]
        shares = [abs(each) * h / np.pi for each, h in zip(k, self.spacings)]
        self.kept = reduce(np.logical_and, (share < (2 / 3 if kinked else 1) - 1e-9 for share in shares))
        self.filter = 1.0 if kinked else np.exp(-_FILTER * sum(share**_FILTER for share in shares))
        self.k, self.squares = np.array(np.broadcast_arrays(*k)), sum(each**2 for each in k)
        self.symbol = transform(self.kernel, np.sqrt(self.squares))
        self.level = model.dispersion / self.symbol.flat[0] if model.dispersion else 0.0
        fields = self.sampled(self.transport)
        #: For each axis: the processes whose fields have that component, and those components.
        self.xi = [
            (used, fields[used, axis])
            for axis in range(self.dimension)
            for used in [fields[:, axis].any(axis=self.axes)]
        ]
        if self.dimension == 1:
            self.sflt, pushes = self.sampled(model.sflt, 1), self.forward(self.sampled(model.additive))
            self.pushes = deconvolved(pushes, self.symbol, "additive") if model.additive else pushes

    def initial(self) -> np.ndarray:
        profile = self.model.profile
        if isinstance(profile, Profile | BoxProfile):
            data = profile(self.x[0])[None] if isinstance(profile, Profile) else profile(self.points)
            return (
                self.backward(self.forward(data) * self.kept)
                if profile.name == "m0"
                else self.from_velocity(data, "u0")
            )
        m = np.zeros(self.k.shape, complex)  # the deltas' own coefficients: any smoothing would cost far more accuracy
        for q, p in zip(*(z.reshape(-1, self.dimension) for z in (self.model.q, self.model.p))):
            m += np.multiply.outer(p, np.exp(-1j * np.tensordot(q, self.k, 1)))
        return self.backward(m * self.kept / self.cell)

    def from_velocity(self, u: np.ndarray, name: str = "starts") -> np.ndarray:
        return self.backward(deconvolved(self.forward(u) * self.kept, self.symbol, name))

    def velocity(self, state: np.ndarray) -> np.ndarray:
        return self.backward(self.forward(state) * self.symbol)

    def momentum_density(self, state: np.ndarray) -> np.ndarray:
        return state

    def advance_one(self, state: np.ndarray, rates: np.ndarray, dt: float, tick: Tick) -> int:
        shared = self.workers > 1 and state[0].size >= _SHARED_FROM
        with ThreadPoolExecutor(self.workers) if shared else nullcontext() as pool:
            run = _Run(self, self.forward(state + self.level) * self.kept, pool)
            for done, own in enumerate(rates):
                if not run.cross(own, dt, tick):
                    return done
        state[:] = self.backward(run.m) - self.level
        return len(rates) if abs(state).max() < HUGE else len(rates) - 1

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The other axes are transformed for the kept columns alone."""
        spectrum = np.ascontiguousarray(fft.rfft(values, workers=self.workers)[..., : self.columns])
        return (
            fft.fftn(spectrum, axes=self.axes[:-1], overwrite_x=True, workers=self.workers)
            if self.dimension > 1
            else spectrum
        )

    def backward(self, spectrum: np.ndarray) -> np.ndarray:
        if self.dimension > 1:
            spectrum = fft.ifftn(spectrum, axes=self.axes[:-1], workers=self.workers)
        return fft.irfft(spectrum, self.points[-1], workers=self.workers)


class _Run:
    """One path's coefficients of M = m + kappa/(integral of K), and the room to step them."""

    def __init__(self, scheme: FourierScheme, m: np.ndarray, pool: ThreadPoolExecutor | None) -> None:
        self.scheme, self.m, self.dimension, self.pool = scheme, m, scheme.dimension, pool
        self.base, self.ahead, self.eta, self.push = (np.zeros_like(m) for _ in range(4))
        self.fields = np.empty((field_count(self.dimension), *m.shape[1:]), complex)
        self.values = np.empty((len(self.fields), *scheme.points))
        self.padded = np.zeros((len(self.fields), *scheme.points[:-1], scheme.points[-1] // 2 + 1), complex)
        self.products, self.mask = np.empty((self.dimension + 1, *scheme.points)), scheme.kept.astype(float)
        self.modes = Modes(
            count=m[0].size, k=scheme.k, symbol=scheme.symbol, eta=_reals(self.eta), push=_reals(self.push)
        )
        self.expand, self.collect = (compiled(each, self.dimension) for each in (expand, collect))
        self.multiply = compiled(multiply, self.dimension)

    def cross(self, rates: np.ndarray, dt: float, tick: Tick) -> bool:
        """One interval. Its substeps are chosen from the velocity at its start."""
        scheme, viscosity = self.scheme, self.scheme.model.viscosity
        self._lay_noise(rates)
        fields = self._fields(self.m)
        speeds = sum(abs(fields[axis]) / h for axis, h in enumerate(scheme.spacings))
        turning = 2 * abs(fields[-1]).max() + 2 * abs(scheme.model.dispersion) / scheme.spacings[0]
        if scheme.model.sflt:
            turning += 2 * abs(self.force[0]).max() * abs(scheme.k * scheme.symbol).max()
        if not (needed := dt * (np.max(speeds) + turning) / scheme.courant) < MAX_SUBSTEPS:
            return False
        substeps = max(1, math.ceil(needed))
        step = dt / substeps
        damping = self.mask * np.exp(-viscosity * step / 2 * scheme.squares) if viscosity else self.mask
        for substep in range(substeps):
            self.base[:] = self.m
            for number, (weight, reach, damped) in enumerate(_STAGES):
                if substep or number:
                    fields = self._fields(self.ahead if number else self.m)
                stage = Stage(
                    weight=weight * step,
                    reach=reach * step,
                    damping=damping if damped else self.mask,
                    base=_reals(self.base),
                    total=_reals(self.m),
                    ahead=_reals(self.ahead),
                )
                self.collect(self.modes, _reals(self._products(fields)), stage)
            if not scheme.kernel.has_kink:
                self.m *= scheme.filter
            tick(0)
        return True

    def _lay_noise(self, rates: np.ndarray) -> None:
        scheme, model = self.scheme, self.scheme.model
        transport, sflt, additive = scheme.by_kind(rates)
        if transport.size or model.dispersion or model.sflt:
            eta = (
                np.array([np.einsum("i,i...", transport[used], fields) for used, fields in scheme.xi])
                - model.dispersion
            )
            self.eta[:] = scheme.forward(eta) * self.mask
        if model.sflt:  # it acts with u, which is v less eta, and kappa more
            self.force = np.tensordot(sflt, scheme.sflt, 1)
            self.not_u = scheme.backward(np.array([self.eta[0], 1j * scheme.k[0] * self.eta[0]])) + np.array(
                [[model.dispersion], [0]]
            )
        if model.additive:
            self.push[:] = np.tensordot(additive, scheme.pushes, 1)

    def _fields(self, m: np.ndarray) -> np.ndarray:
        """One field at a time stays in the processor's cache, and needs no fresh memory."""
        self.expand(self.modes, _reals(m), _reals(self.fields))
        self._share(self._transform_back, len(self.fields))
        return self.values

    def _transform_back(self, row: int) -> None:
        spectrum, padded = self.fields[row], self.padded[row]
        for axis in range(self.dimension - 1):
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True)
        padded[..., : self.scheme.columns] = spectrum
        self.values[row] = fft.irfft(padded, self.scheme.points[-1])

    def _products(self, fields: np.ndarray) -> np.ndarray:
        self.multiply(fields[0].size, fields, self.products)
        if self.scheme.model.sflt:
            (u, u_x), (f, f_x) = fields[[0, -1]] - self.not_u, self.force
            self.products[1] += u * f_x + 2 * f * u_x
        self._share(self._transform_forward, len(self.products))
        return self.fields

    def _transform_forward(self, row: int) -> None:
        self.fields[row] = fft.rfft(self.products[row])[..., : self.scheme.columns]
        for axis in range(self.dimension - 1):
            self.fields[row] = fft.fft(self.fields[row], axis=axis, overwrite_x=True)

    def _share(self, transform: Callable[[int], None], rows: int) -> None:
        list((self.pool.map if self.pool else map)(transform, range(rows)))


def _reals(values: np.ndarray) -> np.ndarray:
    return values.view(float)
