"""Smooth initial data, u0 or m0, and the pulsons that stand for it. Throughout, u = K * m."""

from collections.abc import Mapping

import numpy as np
import sympy as sp

from pulsons.core.data.fourier import deconvolved
from pulsons.core.data.samples import one_period
from pulsons.core.errors import InputError
from pulsons.core.formulas.locating import centres, telling_points
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.model.kernel import Kernel, X

#: On the line, pulsons cover the data down to this share of its peak.
_TAIL = 1e-9
#: Points of an even grid about the origin that must fall on the data, for that grid to mark its ends.
_WELL_SEEN = 20
#: Periodic images that a hump's tails are followed for, beyond its centres; and the most that are summed in all.
_IMAGES, _MOST_IMAGES = 50, 20_000


class Profile:
    """`data` is an expression in x, or samples: at `x` if given, else evenly over [0, length)."""

    def __init__(
        self, name: str, data: sp.Expr | np.ndarray, x: np.ndarray | None, kernel: Kernel, values: Mapping
    ) -> None:
        self.name, self.data, self.kernel, self.values, self.length = name, data, kernel, values, kernel.length
        self.x = None
        if isinstance(data, np.ndarray):
            self.x, self.data = one_period(name, data, x, self.length)
        elif self.length is not None:
            self.images, self.level = self._images(self.length)
        self(np.linspace(*self.support(), 64))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = self._expression(x) if self.x is None else self._spline(self.x, x)
        if not np.isfinite(values).all():
            raise InputError(f"{self.name} is not finite at x = {x[~np.isfinite(values)][0]:.4g}; correct it.")
        return values

    def momentum_density(self, x: np.ndarray) -> np.ndarray:
        """m on an even grid that spans the period, or the data's support on the line."""
        data, h = self(x), x[1] - x[0]
        if self.name == "m0":
            return data
        if (width := self.kernel.peakon_width) is not None:  # the peakons whose u passes through every sample
            padded = np.pad(data, 1, "wrap") if self.length else np.pad(data, 1, "edge")
            if not self.length:
                padded[[0, -1]] *= np.exp(-h / width)
            bend = 4 * np.sinh(h / width / 2) ** 2 * data - np.diff(padded, 2)
            return bend / (2 * h * np.sinh(h / width) * self.kernel.peak)
        transform = h * np.fft.rfft(self.kernel(h * np.fft.fftfreq(x.size, 1 / x.size))).real
        return np.fft.irfft(deconvolved(np.fft.rfft(data), transform, "u0"), x.size)

    def pulsons(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced positions, and the momentum of the cell around each."""
        q, h = np.linspace(*self.support(), count, endpoint=False, retstep=True)
        if self.x is None and self.length is None:
            middles = centres(self.data, X, self.values)
            tops, seen = abs(self(middles)), np.interp(middles, q, abs(self(q)))
            if (missed := (seen < 1e-3 * tops) & (tops > 1e-3 * tops.max()) & (tops > 0)).any():
                where = f"the hump of {self.name} at x = {middles[missed][0]:g}"
                raise InputError(f"{count} evenly spaced pulsons miss {where}; raise their count.")
        return q, h * self.momentum_density(q)

    def _spline(self, nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicSpline

        if self.length is None:
            return CubicSpline(nodes, self.data)(x)
        closed = np.append(nodes, nodes[0] + self.length), np.append(self.data, self.data[0])
        return CubicSpline(*closed, bc_type="periodic")(x)

    def _at(self, x: np.ndarray) -> np.ndarray:
        return on_arrays([self.data], {**self.values, X: x})[0]

    def _expression(self, x: np.ndarray) -> np.ndarray:
        if self.length is None:
            return self._at(x)
        return sum((self._at(x % self.length + j * self.length) - self.level for j in self.images), self.level + 0 * x)

    def _images(self, length: float) -> tuple[np.ndarray, float]:
        """The periods to sum, and the level to sum them above: a hump's, or one of a periodic expression."""
        middles, period = centres(self.data, X, self.values), np.linspace(0, length, 257)
        telling = telling_points(self.data, X, self.values)
        near = abs(telling[:, None] - middles).min(axis=1) < _IMAGES * length
        probe, first = np.append(period, telling[near]), np.zeros(1)
        inside, seen = self._at(period), self._at(probe)
        scale = abs(seen[np.isfinite(seen)]).max(initial=0)
        slack = 1e-10 * (1 + abs(probe) / length)
        if not np.isfinite(inside).all() or (abs(self._at(probe + length) - seen) <= slack * scale).all():
            return first, 0.0
        far = self._at(np.add.outer([middles[0] - (_IMAGES + 1) * length, middles[-1] + _IMAGES * length], period))
        if np.ptp(far) <= 1e-6 * scale:
            images = np.unique(np.floor(middles / length)[:, None] + np.arange(-_IMAGES, _IMAGES + 1))
            if images.size <= _MOST_IMAGES:
                return images, float(far.mean())
        if abs(inside[0] - inside[-1]) <= 1e-10 * abs(inside).max() and np.ptp(inside) > 0:
            return first, 0.0
        raise InputError(f"{self.name} neither has the period {length:g} nor decays; make it do one or the other.")

    def support(self) -> tuple[float, float]:
        if self.length is not None:
            return 0.0, self.length
        if self.x is not None:
            return self.x[0], self.x[-1]
        even = self.kernel.width * np.linspace(-2000, 2000, 200_001)
        x = np.union1d(even, telling_points(self.data, X, self.values))
        size = abs(self(x))
        inside = np.flatnonzero(size > _TAIL * size.max())
        if not inside.size or inside[0] == 0 or inside[-1] == x.size - 1:
            raise InputError(f"on the line {self.name} must be a hump that decays; or set model.length.")
        if even[0] < x[inside[0]] and x[inside[-1]] < even[-1] and np.isin(x[inside], even).sum() > _WELL_SEEN:
            return even[even < x[inside[0]]][-1], even[even > x[inside[-1]]][0]
        return x[inside[0] - 1], x[inside[-1] + 1]
