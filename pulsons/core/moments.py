"""Means, variances and standard errors that are gathered batch by batch."""

from typing import NamedTuple

import numpy as np

#: A sampling error is within this many standard errors in 96.4% of large samples, which leaves a margin over 95%.
SIGMAS = 2.1
#: An event that is never seen in n draws has a chance below this many in n, with the same confidence.
_UNSEEN = 4.0
#: Student's quantile for that confidence, at 1 to 4 degrees of freedom. Fisher's series serves for more.
_STUDENT = (17.8, 5.15, 3.64, 3.11)


class Estimate(NamedTuple):
    """A mean, its standard error, and a bound on its sampling error."""

    value: np.ndarray
    se: np.ndarray
    bound: np.ndarray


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


def estimate_from(gathered: np.ndarray) -> Estimate:
    error = standard_error(gathered)
    return Estimate(mean(gathered), error, student(gathered[0] - 1) * error)


def estimate(values: np.ndarray, counted: np.ndarray, antithetic: bool = False) -> Estimate:
    """The mean over the last axis where `counted`. A mirrored pair is one draw.

    The bound allows for few draws, and for skew by the first term of Edgeworth's series. Truth values give a chance.
    """
    draws = np.broadcast_to(counted.sum(axis=-1), values.shape[:-1])
    count, everyone = np.maximum(draws, 1), counted.all()
    centre = (values if everyone else np.where(counted, values, 0)).sum(axis=-1) / count
    deviations = values - centre[..., None] if everyone else np.where(counted, values - centre[..., None], 0)
    centre = np.where(draws > 0, centre, np.nan)
    if antithetic:
        deviations = deviations[..., ::2] + deviations[..., 1::2]
        draws = (counted[..., ::2] | counted[..., 1::2]).sum(axis=-1)
    squares = np.einsum("...i,...i->...", deviations, deviations)
    error = np.where(draws > 1, np.sqrt(squares * draws / np.maximum(draws - 1, 1)) / count, np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        cubes = np.einsum("...i,...i,...i->...", deviations, deviations, deviations)
        skew = (2 * SIGMAS**2 + 1) / 6 * abs(cubes) / (count * np.where(squares > 0, squares, 1))
    bound = student(draws - 1) * error + skew
    return Estimate(centre, error, np.maximum(bound, _UNSEEN / count) if values.dtype == bool else bound)


def bound_of_count(error: np.ndarray) -> np.ndarray:
    """The bound for a count of rare events that has this standard error."""
    return np.maximum(SIGMAS * error + (2 * SIGMAS**2 + 1) / 6, _UNSEEN)


def student(freedom: np.ndarray) -> np.ndarray:
    z, n = SIGMAS, np.maximum(freedom, 1.0)
    series = z + (z**3 + z) / (4 * n) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * n**2) + z**7 / (64 * n**3)
    return np.where(n > len(_STUDENT), series, np.take(_STUDENT, np.asarray(n - 1, int), mode="clip"))
