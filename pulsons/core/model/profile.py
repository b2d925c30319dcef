"""Smooth initial data, u0 or m0, and the pulsons that stand for it. Throughout, u = K * m."""

from collections.abc import Mapping

import numpy as np
import sympy as sp

from pulsons.core.errors import InputError
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.model.kernel import Kernel, X

#: On the line, pulsons cover the data down to this share of its peak.
_TAIL = 1e-9
#: Images summed on each side when an expression decays but is not periodic.
_IMAGES = 50


class Profile:
    """`data` is an expression in x, or samples: at `x` if given, else evenly over [0, length)."""

    def __init__(
        self, name: str, data: sp.Expr | np.ndarray, x: np.ndarray | None, kernel: Kernel, values: Mapping
    ) -> None:
        self.name, self.data, self.kernel, self.values, self.length = name, data, kernel, values, kernel.length
        self.x = self._abscissae(data, x) if isinstance(data, np.ndarray) else None
        self(np.linspace(*self._support(), 64))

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
            return bend / (2 * h * np.sinh(h / width))
        transform = h * np.fft.rfft(self.kernel(h * np.fft.fftfreq(x.size, 1 / x.size))).real
        spectrum = np.fft.rfft(data)
        kept = abs(spectrum) > 1e-7 * abs(spectrum).max()  # dividing the rest by K's transform would magnify round-off
        if (abs(transform[kept]) <= 1e-6 * abs(transform).max()).any():
            raise InputError("u0 is too sharp to be a smooth sum of this kernel, so m cannot be recovered; give m0.")
        return np.fft.irfft(np.where(kept, spectrum / np.where(kept, transform, 1), 0), x.size)

    def pulsons(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced positions, and the momentum of the cell around each."""
        q, h = np.linspace(*self._support(), count, endpoint=False, retstep=True)
        return q, h * self.momentum_density(q)

    def _abscissae(self, data: np.ndarray, x: np.ndarray | None) -> np.ndarray:
        if x is None:
            if self.length is None:
                raise InputError(f"samples of {self.name} need their positions x, or a periodic length.")
            x = np.linspace(0, self.length, data.size, endpoint=False)
        if x.size != data.size or x.size < 4:
            raise InputError(f"x and {self.name} need the same length, 4 or more; they have {x.size} and {data.size}.")
        if (np.diff(x) <= 0).any():
            raise InputError(f"x must increase, but does not after {x[np.argmax(np.diff(x) <= 0)]:g}; sort the rows.")
        if self.length is None:
            return x
        missing = self.length - (x[-1] - x[0])
        if not -1e-9 * self.length <= missing <= 2.5 * np.diff(x).max():
            raise InputError(f"x spans {x[-1] - x[0]:g} but length is {self.length:g}; sample one whole period.")
        if missing < 1e-9 * self.length:  # the last sample repeats the first
            x, self.data = x[:-1], data[:-1]
        return x

    def _spline(self, nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicSpline

        if self.length is None:
            return CubicSpline(nodes, self.data)(x)
        closed = np.append(nodes, nodes[0] + self.length), np.append(self.data, self.data[0])
        return CubicSpline(*closed, bc_type="periodic")(x)

    def _at(self, x: np.ndarray) -> np.ndarray:
        return on_arrays([self.data], {**self.values, X: x})[0]

    def _expression(self, x: np.ndarray) -> np.ndarray:
        """A periodic expression as it is. A hump, on a level background or none, with its periodic images."""
        if self.length is None:
            return self._at(x)
        probe = np.linspace(0, self.length, 257)
        inside = self._at(probe)
        scale = abs(inside).max()
        if not np.isfinite(scale) or np.allclose(self._at(probe + self.length), inside, rtol=0, atol=1e-10 * scale):
            return self._at(x)
        far = self._at(np.add.outer([-_IMAGES * self.length, _IMAGES * self.length], probe))
        if np.ptp(far) <= 1e-6 * scale:
            level = far.mean()
            return level + sum(self._at(x + j * self.length) - level for j in range(-_IMAGES, _IMAGES + 1))
        if abs(inside[0] - inside[-1]) <= 1e-10 * scale:
            return self._at(x % self.length)
        raise InputError(f"{self.name} neither has the period {self.length:g} nor decays; make it do one or the other.")

    def _support(self) -> tuple[float, float]:
        if self.length is not None:
            return 0.0, self.length
        if self.x is not None:
            return self.x[0], self.x[-1]
        x = self.kernel.width * np.linspace(-2000, 2000, 200_001)
        size = abs(self(x))
        inside = np.flatnonzero(size > _TAIL * size.max())
        if not inside.size or inside[0] == 0 or inside[-1] == x.size - 1:
            raise InputError(f"on the line {self.name} must be a hump that decays; or set model.length.")
        return x[inside[0] - 1], x[inside[-1] + 1]
