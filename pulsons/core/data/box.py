"""Smooth data on a periodic box, and the landmarks that stand for it."""

import math
from itertools import product

import numpy as np
import sympy as sp

from pulsons.core.data.fourier import deconvolved, grid_points, transform, wavenumbers
from pulsons.core.errors import InputError
from pulsons.core.formulas.locating import centres
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.model.kernel import Kernel
from pulsons.core.model.noise import POSITION, no_value

#: Periodic images of a hump that are tried on each side of its centres, and the share of the peak that counts.
_IMAGES, _SHARE = 6, 1e-13
_PROBES = 4000


class BoxProfile:
    """u0 or m0, as an expression for each component. Along each axis it is periodic, or summed over its images."""

    def __init__(self, name: str, data: list[sp.Expr], kernel: Kernel) -> None:
        self.name, self.data, self.kernel, self.lengths = name, data, kernel, kernel.lengths
        self.shifts = [self._shifts(expression) for expression in data]

    def __call__(self, shape: tuple[int, ...]) -> np.ndarray:
        """(component, x, y, ...) on an even grid."""
        x = grid_points(self.lengths, shape)
        return np.array([self._summed(expression, shifts, x) for expression, shifts in zip(self.data, self.shifts)])

    def momentum_density(self, shape: tuple[int, ...]) -> np.ndarray:
        if self.name == "m0":
            return self(shape)
        axes, k = range(1, 1 + len(shape)), np.sqrt(sum(each**2 for each in wavenumbers(self.lengths, shape)))
        return np.fft.irfftn(
            deconvolved(np.fft.rfftn(self(shape), axes=axes), transform(self.kernel, k), "u0"), shape, axes
        )

    def pulsons(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A lattice of about `count` equal cells, and the momentum of each."""
        spacing = (math.prod(self.lengths) / count) ** (1 / len(self.lengths))
        shape = tuple(max(2, round(length / spacing)) for length in self.lengths)
        q = np.array(np.broadcast_arrays(*grid_points(self.lengths, shape)))
        p = self.momentum_density(shape) * math.prod(self.lengths) / math.prod(shape)
        return q.reshape(len(shape), -1).T, p.reshape(len(shape), -1).T

    def _at(self, expression: sp.Expr, x: list[np.ndarray]) -> np.ndarray:
        (values,) = on_arrays([expression], {**self.kernel.values, **dict(zip(POSITION, x))})
        if not (finite := np.isfinite(values)).all():
            point = {name: each[~finite][0] for name, each in zip(POSITION, np.broadcast_arrays(*x))}
            raise InputError(f"{no_value(str(expression), point)}; correct it.")
        return values

    def _summed(self, expression: sp.Expr, shifts: list[np.ndarray], x: list[np.ndarray]) -> np.ndarray:
        """The first shift is far away, and gives the level that the images stand on."""
        level, *images = (self._at(expression, [each + step for each, step in zip(x, shift)]) for shift in shifts)
        return sum((image - level for image in images), level)

    def _shifts(self, expression: sp.Expr) -> list[np.ndarray]:
        random, lengths = np.random.default_rng(0), np.array(self.lengths)
        middles = [centres(expression, axis, self.kernel.values) for axis in POSITION[: lengths.size]]
        near = [
            random.choice(each, _PROBES) + random.normal(size=_PROBES) * np.geomspace(1e-3, 1, _PROBES)
            for each in middles
        ]
        probe = np.hstack([near, lengths[:, None] * random.random((lengths.size, _PROBES))])

        def at(shift: np.ndarray, x: np.ndarray = probe) -> np.ndarray:
            return self._at(expression, list(x + shift[:, None]))

        here, periods, far = at(0 * lengths), [], 0 * lengths
        size = abs(here).max()
        for axis, step in enumerate(np.diag(lengths)):
            own = np.unique(np.floor(middles[axis] / lengths[axis])[:, None] + np.arange(-_IMAGES, _IMAGES + 1))
            periods.append(np.zeros(1) if np.allclose(at(step), here, rtol=0, atol=1e-10 * size) else own)
            far[axis] = (periods[-1][-1] + 1) * lengths[axis] if periods[-1].size > 1 else 0.0
        inside = probe % lengths[:, None]
        level, shifts = at(far, inside), [np.array(each) * lengths for each in product(*periods)]
        if not np.allclose(
            at(np.array([each[0] for each in periods]) * lengths, inside), level, rtol=0, atol=1e-6 * size
        ):
            raise InputError(
                f"along each axis {self.name} must have the box's period, or decay; make it do one or the other."
            )
        return [far, *(shift for shift in shifts if abs(at(shift, inside) - level).max() > _SHARE * size)]
