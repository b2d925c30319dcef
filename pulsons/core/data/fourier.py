"""A kernel's Fourier transform, and undoing its convolution."""

import math

import numpy as np

from pulsons.core.errors import InputError, UnsupportedError
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.model.kernel import ALPHA, Kernel, X

#: Wavenumbers at which a radial transform is worked out, to be interpolated between.
_TABLE = 600
#: A kernel must fall to this share of its peak within so many periods, to be transformed in space.
_TAIL, _PERIODS = 1e-11, 30


def transform(kernel: Kernel, k: np.ndarray) -> np.ndarray:
    """The integral of K exp(-i k.x), at the sizes |k| of a periodic grid's wavenumbers."""
    dimension = len(kernel.lengths)
    if kernel.is_green:
        return 1 / (1 + (kernel.values[ALPHA] * k) ** 2)
    if dimension > 1:
        return _radial(kernel, k, dimension)
    if width := kernel.peakon_width:
        return 2 * width * kernel.peak / (1 + (width * k) ** 2)
    length = kernel.lengths[0]
    modes = np.rint(k * length / (2 * np.pi)).astype(int)
    fine = 32 * max(modes.max(), 16)  # a kernel with a kink aliases
    return np.fft.rfft(kernel(np.arange(fine) * length / fine)).real[modes] * length / fine


def _radial(kernel: Kernel, k: np.ndarray, dimension: int) -> np.ndarray:
    """Hankel's integral by Gauss's rule, on panels that each hold a few waves of the highest wavenumber."""
    from scipy.interpolate import make_interp_spline
    from scipy.special import j0

    if kernel.falls_below(_TAIL) > _PERIODS * max(kernel.lengths):
        raise UnsupportedError("the kernel decays too slowly for a periodic box; use a longer box or another kernel.")
    reach = min(kernel.reach, _PERIODS * max(kernel.lengths)) or kernel.width
    panels, (nodes, weights) = (
        math.ceil(reach * max(k.max() / 16, 2 / kernel.width)),
        np.polynomial.legendre.leggauss(20),
    )
    r = (reach / panels * (np.arange(panels)[:, None] + (nodes + 1) / 2)).ravel()
    shell = 2 * np.pi * r if dimension == 2 else 4 * np.pi * r**2
    masses = (
        on_arrays([kernel.on_line], {**kernel.values, X: r})[0] * shell * np.tile(weights, panels) * reach / panels / 2
    )
    table = np.linspace(0, np.arcsinh(k.max() * kernel.width), _TABLE)
    wave = j0 if dimension == 2 else lambda x: np.sinc(x / np.pi)
    values = [masses @ wave(each * r) for each in np.sinh(table) / kernel.width]
    return make_interp_spline(table, values, k=7)(np.arcsinh(k * kernel.width))


def deconvolved(spectrum: np.ndarray, symbol: np.ndarray, name: str) -> np.ndarray:
    """The coefficients of m from those of K * m. Small ones are dropped: dividing them would magnify round-off."""
    if abs(symbol).min() > 1e-7 * abs(symbol).max():
        return spectrum / symbol
    kept = abs(spectrum) > 1e-7 * abs(spectrum).max()
    if (kept & (abs(symbol) <= 1e-6 * abs(symbol).max())).any():
        remedy = "give m0" if name == "u0" else "use smoother fields"
        raise InputError(f"{name} is too sharp to be a smooth sum of this kernel, so m cannot be recovered; {remedy}.")
    return np.where(kept, spectrum / np.where(kept, symbol, 1), 0)


def wavenumbers(lengths: tuple[float, ...], shape: tuple[int, ...]) -> list[np.ndarray]:
    """Along each axis of a real transform, shaped to broadcast."""
    frequencies = [np.fft.fftfreq] * (len(shape) - 1) + [np.fft.rfftfreq]
    axes = [2 * np.pi * each(n, length / n) for each, n, length in zip(frequencies, shape, lengths)]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def grid_points(lengths: tuple[float, ...], shape: tuple[int, ...]) -> list[np.ndarray]:
    axes = [np.arange(n) * length / n for n, length in zip(shape, lengths)]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))
