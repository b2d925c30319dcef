"""Means, variances and standard errors that are gathered batch by batch."""

import numpy as np


def moments(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """[count, mean, sum of squared deviations] over the last axis, of the entries where `counted` is true."""
    out = np.empty((3, *values.shape[:-1]))
    if counted.all():
        out[0] = values.shape[-1]
        out[1] = values.sum(axis=-1) / values.shape[-1]
        deviations = values - out[1, ..., None]
    else:
        out[0] = counted.sum(axis=-1)
        out[1] = np.where(counted, values, 0).sum(axis=-1) / np.maximum(out[0], 1)
        deviations = np.where(counted, values - out[1, ..., None], 0)
    out[2] = np.einsum("...i,...i->...", deviations, deviations)
    return out


def merged(first: np.ndarray | None, second: np.ndarray) -> np.ndarray:
    """The moments of two groups together (Chan, Golub and LeVeque)."""
    if first is None:
        return second
    count, shift = first[0] + second[0], second[1] - first[1]
    share = second[0] / np.maximum(count, 1)
    return np.array([count, first[1] + share * shift, first[2] + second[2] + first[0] * share * shift**2])


def mean(gathered: np.ndarray) -> np.ndarray:
    return np.where(gathered[0] > 0, gathered[1], np.nan)


def variance(gathered: np.ndarray) -> np.ndarray:
    return np.where(gathered[0] > 1, gathered[2] / np.maximum(gathered[0] - 1, 1), np.nan)


def standard_error(gathered: np.ndarray) -> np.ndarray:
    return np.sqrt(variance(gathered) / np.maximum(gathered[0], 1))


def estimate(values: np.ndarray, counted: np.ndarray, antithetic: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the last axis where `counted`, and its standard error. A mirrored pair is one draw."""
    gathered = moments(values.astype(float, copy=False), counted)
    if not antithetic:
        return mean(gathered), standard_error(gathered)
    deviations = np.where(counted, values - gathered[1, ..., None], 0)
    squares = ((deviations[..., ::2] + deviations[..., 1::2]) ** 2).sum(axis=-1)
    pairs = (counted[..., ::2] | counted[..., 1::2]).sum(axis=-1)
    error = np.sqrt(squares * pairs / np.maximum(pairs - 1, 1)) / np.maximum(gathered[0], 1)
    return mean(gathered), np.where(pairs > 1, error, np.nan)
