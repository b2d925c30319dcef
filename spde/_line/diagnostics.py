"""Peaks, slopes and kinks, read off the grid."""

import numpy as np

from pulsons.core.jit.compiler import compiled
from pulsons.core.jit.records import Int, Ints, Reals
from pulsons.core.jit.routine import Routine
from pulsons.core.jit.values import where
from pulsons.spde._scheme import Scheme

#: Peaks listed at each time, at most. All are counted.
MAX_PEAKS = 32
#: A bend over w cells has a fourth difference of about 3/w^2 times its second. The schemes smear a kink over 3 or 4.
_KINKED = 0.1


def find_peaks(scheme: Scheme, u: np.ndarray, m: np.ndarray, threshold: float) -> np.ndarray:
    """(q, p) of the peaks, from left to right: the crests, and the troughs below zero, that stand out from their
    surroundings by `threshold` times the largest |u|. Each takes the momentum within a kernel's width of it."""
    from scipy.signal import find_peaks as prominent

    n, width, h, tops = u.size, scheme.kernel.width, scheme.spacings[0], []
    least = threshold * abs(u).max()
    for sign in (1, -1):
        height = (sign * u).clip(0)
        if height.max() > least:
            lowest = height.argmin()
            closed = np.concatenate([height[lowest:], height[: lowest + 1]])
            tops += list((prominent(closed, height=least, prominence=least)[0] + lowest) % n)
    tops.sort()
    peaks, reach, alpha = [], int(width / h) + 2, scheme.kernel.peakon_width
    for i, top in enumerate(tops):
        left, right = (min(reach, (gap % n or n) // 2) for gap in (top - tops[i - 1], tops[(i + 1) % len(tops)] - top))
        cells = np.arange(-left, right + 1)
        offset, mass = cells * h, h * m[(top + cells) % n]
        # For a peakon these two moments are p exp(+-shift/alpha), wherever the scheme has spread its mass.
        up, down = (mass @ np.exp(sign * offset / alpha) for sign in (1, -1)) if alpha else (0.0, 0.0)
        if alpha and up * down > 0:
            shift, p = alpha / 2 * np.log(up / down), np.sign(up) * np.sqrt(up * down)
        else:
            shift, p = abs(mass) @ offset / (abs(mass).sum() or 1), mass.sum()
        peaks.append(((top * h + shift) % (n * h), p))
    return np.reshape(peaks, (-1, 2)).T


def count_peaks(u: np.ndarray, threshold: float) -> np.ndarray:
    """How many peaks `find_peaks` would find in each row of u."""
    heights = np.concatenate([u, -u]).clip(0)
    counts, least = np.empty(len(heights)), np.tile(threshold * abs(u).max(axis=1), 2)
    compiled(_count_rises)(heights, heights.argmin(axis=1), least, len(heights), u.shape[1], counts)
    return counts[: len(u)] + counts[len(u) :]


def _count_rises(
    routine: Routine, _: None, heights: Reals, lowest: Ints, least: Reals, rows: Int, points: Int, out: Reals
) -> None:
    """Once round from the lowest point, a peak is a rise of `least` or more that follows a fall of as much."""
    for row in routine.range(0, rows):
        count, rising = routine.variable(0.0), routine.variable(-1.0)
        extreme = routine.variable(heights[row * points + lowest[row]])
        with routine.when(least[row] > 0):
            for k in routine.range(lowest[row], lowest[row] + points):
                height = heights[row * points + where(k >= points, k - points, k)]
                onward = (height - extreme.get()) * rising.get()
                with routine.when(onward > 0):
                    extreme.set(height)
                with routine.when(onward <= -least[row]):
                    extreme.set(height)
                    rising.set(-rising.get())
                    count.add(where(rising.get() > 0, 1.0, 0.0))
        out[row] = count.get()


def least_slope(u: np.ndarray, h: float) -> np.ndarray:
    return np.minimum(np.diff(u).min(axis=-1), u[..., 0] - u[..., -1]) / h


def has_kink(u: np.ndarray) -> bool:
    """Whether some row of u bends within a cell or two."""
    second = np.diff(np.concatenate([u, u[..., :4]], axis=-1), 2)
    bend, sharper = abs(second).max(axis=-1), abs(np.diff(second, 2)).max(axis=-1)
    return bool(((sharper > _KINKED * bend) & (bend > 1e-4 * abs(u).max(axis=-1))).any())
