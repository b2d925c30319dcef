"""Peaks and wave breaking, read off the grid."""

import numpy as np

from pulsons.spde._line.scheme import Scheme

#: Peaks listed at each time, at most. All are counted.
MAX_PEAKS = 32
#: Peakons reach the slope max|u|/alpha without breaking, so a front must be this much steeper.
_CERTAIN = 1.5


def find_peaks(scheme: Scheme, u: np.ndarray, m: np.ndarray, threshold: float) -> np.ndarray:
    """(q, p) of the peaks, from left to right: the crests, and the troughs below zero, that stand out from their
    surroundings by `threshold` times the largest |u|. Each takes the momentum within a kernel's width of it."""
    from scipy.signal import find_peaks as prominent

    n, width, tops = u.size, scheme.kernel.width, []
    for sign in (1, -1):
        height = (sign * u).clip(0)
        if height.max() > threshold * abs(u).max():
            lowest = height.argmin()
            closed = np.append(np.roll(height, -lowest), height[lowest])
            tops += list((prominent(closed, prominence=threshold * abs(u).max())[0] + lowest) % n)
    tops.sort()
    peaks, reach, alpha = [], int(width / scheme.h) + 2, scheme.kernel.peakon_width
    for i, top in enumerate(tops):
        left, right = (min(reach, (gap % n or n) // 2) for gap in (top - tops[i - 1], tops[(i + 1) % len(tops)] - top))
        cells = np.arange(-left, right + 1)
        offset, mass = cells * scheme.h, scheme.h * m[(top + cells) % n]
        # For a peakon these two moments are p exp(+-shift/alpha), wherever the scheme has spread its mass.
        up, down = (mass @ np.exp(sign * offset / alpha) for sign in (1, -1)) if alpha else (0.0, 0.0)
        if alpha and up * down > 0:
            shift, p = alpha / 2 * np.log(up / down), np.sign(up) * np.sqrt(up * down)
        else:
            shift, p = abs(mass) @ offset / (abs(mass).sum() or 1), mass.sum()
        peaks.append(((scheme.x[top] + shift) % scheme.length, p))
    return np.reshape(peaks, (-1, 2)).T


def time_to_breaking(scheme: Scheme, u: np.ndarray) -> float:
    """A bound on the time left until u_x = -infinity, or infinity while no break is certain.

    No grid can show an infinite slope. But for the peakon kernel the least slope w obeys w' <= (b^2 - w^2)/2,
    with b = max|u|/alpha, so once it is below -b it blows up by a known time. The bound tightens as w steepens.
    Smooth kernels do not break.
    """
    alpha = scheme.kernel.peakon_width
    if alpha is None:
        return np.inf
    steepness, bound = -least_slope(scheme, u), abs(u).max() / alpha
    return float(np.log((steepness + bound) / (steepness - bound)) / bound) if steepness > _CERTAIN * bound else np.inf


def least_slope(scheme: Scheme, u: np.ndarray) -> float:
    return min((u[1:] - u[:-1]).min(), u[0] - u[-1]) / scheme.h
