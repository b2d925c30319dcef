"""u and its slope at every peakon, in O(N)."""

import numpy as np

from pulsons.core.jit.loops import loop


def peakon_sums(q: np.ndarray, p: np.ndarray, width: float, length: float | None) -> tuple[np.ndarray, np.ndarray]:
    """For q and p of shape (peakon, path), in any order. K'(0) = 0, also between peakons that coincide."""
    q = np.ascontiguousarray((q if length is None else q - length * np.floor(q / length)).T)
    order = np.argsort(q, axis=1, kind="stable")  # a merge of runs: linear for positions that are nearly in order
    u, slope = np.empty_like(q), np.empty_like(q)
    _sweep(q, np.ascontiguousarray(p.T), order, width, length or np.inf, u, slope)
    return u.T, slope.T


@loop
def _sweep(
    q: np.ndarray, p: np.ndarray, order: np.ndarray, width: float, length: float, u: np.ndarray, slope: np.ndarray
) -> None:
    """left[i] = decay * (left[i - 1] + p[i - 1]) sums the peakons behind i, and `right` those ahead of it."""
    n = q.shape[1]
    decay, left, right = np.empty(n), np.empty(n), np.empty(n)
    for path in range(q.shape[0]):
        x, m = q[path][order[path]], p[path][order[path]]
        decay[0] = np.exp(-(x[0] + length - x[-1]) / width)
        for i in range(1, n):
            decay[i] = np.exp((x[i - 1] - x[i]) / width)
        left[0] = right[-1] = 0.0
        for lap in range(1 if length == np.inf else 2):  # on a circle, the first round finds what comes around
            for i in range(1, n):
                left[i] = decay[i] * (left[i - 1] + m[i - 1])
                right[n - 1 - i] = decay[n - i] * (right[n - i] + m[n - i])
            if lap == 0:
                laps = decay[0] / -np.expm1(-length / width)
                left[0], right[-1] = laps * (left[-1] + m[-1]), laps * (right[0] + m[0])
        start = 0
        for end in range(n):
            if end == n - 1 or x[end + 1] != x[end]:
                for i in range(start, end + 1):
                    u[path, order[path, i]] = left[i] + m[i] + right[i]
                    slope[path, order[path, i]] = (right[end] - left[start]) / width
                start = end + 1
