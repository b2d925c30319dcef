"""The part of the track that the mesh covers, and the widths that it must resolve there."""

from typing import NamedTuple

import numpy as np

from pulsons.fokker_planck._screened.normal import CDF_ERROR, TAILS
from pulsons.fokker_planck._screened.screen import Screen
from pulsons.fokker_planck._screened.track import Track

#: The mesh takes over from the normal law before that has this share of the widths to be resolved,
_HANDOVER = 0.5
#: and before the skew that it drops could move a probability, or a distribution function, by so many tolerances.
_PROBABILITY_BIAS, _LAW_BIAS = 0.02, 2.0
#: No width counts as less than this share of those to be resolved: what is thinner is smoothed by the noise to come.
_THINNEST = 0.7
#: Nor is any below this share of the distance that the track covers, for the sake of the number of cells.
_AFFORDABLE = 0.003
#: No law counts as wider than this in y, nor in x than the kernel or this share of the noise's range.
_WIDEST_IN_Y, _SHARE_OF_NOISE = 0.4, 0.25


class Course(NamedTuple):
    """At each of the `times`, the first of which is the handover, arrays hold x and y."""

    times: np.ndarray
    path: np.ndarray
    #: The law's widths, and its greatest ones in the encounter up to the next saved time.
    widths: np.ndarray
    resolved: np.ndarray
    #: The ends of the mesh in x.
    ends: tuple[float, float]
    #: What the handover may do to a probability, and to a distribution function.
    probability_bias: float
    law_bias: float


def course_of(track: Track, screen: Screen, saved: np.ndarray, tolerance: float) -> Course:
    plane, times = track.plane, track.times
    path, std = track.along.path[:, :2], track.along.std[:, :2] + [0, plane.total_std / abs(plane.total)]
    resolved, distance = _resolved(track, screen, saved, std), abs(path[:, 0]) - TAILS * std[:, 0]
    probability_bias, law_bias = (_bias(track, widths) for widths in (resolved[-1:], resolved))
    due = (
        (distance < screen.reach) & (std > _HANDOVER * resolved).any(axis=1)
        | (distance <= 0)
        | (probability_bias > _PROBABILITY_BIAS * tolerance)
        | (law_bias > _LAW_BIAS * tolerance)
        | (times >= saved[0])
    )
    first = 0 if plane.total_std else max(int(due.argmax()) - 1, 0)  # the track is that of one total momentum
    low, high = path[first, 0] + TAILS * std[first, 0] * np.array([-1, 1])
    low, high = min(low, -screen.reach), max(high, screen.reach)
    on_mesh = (times >= times[first]) & (path[:, 0] >= low) & (path[:, 0] <= high)
    return Course(
        times=times[on_mesh],
        path=path[on_mesh],
        widths=np.maximum(std, _THINNEST * resolved)[on_mesh],
        resolved=resolved[on_mesh],
        ends=(low, high),
        probability_bias=probability_bias[first],
        law_bias=law_bias[first],
    )


def _resolved(track: Track, screen: Screen, saved: np.ndarray, std: np.ndarray) -> np.ndarray:
    path, later = track.along.path[:, :2], saved[saved > 0]
    within = abs(path[:, 0]) <= max(screen.reach, float(abs(path[:, 0]).min()))
    units = np.array([min(track.plane.width, _SHARE_OF_NOISE * screen.noise), _WIDEST_IN_Y])
    so_far = np.maximum.accumulate(np.where(within[:, None], std, std[0]))
    following = later[later.searchsorted(track.times).clip(max=later.size - 1)]
    widths = so_far[track.times.searchsorted(following).clip(max=len(std) - 1)]
    return np.minimum(np.maximum(widths, _AFFORDABLE * (np.ptp(path[within], axis=0) + units)), units)


def _bias(track: Track, widths: np.ndarray) -> np.ndarray:
    """At each time, what its third cumulant would do to a distribution function of these widths."""
    third = track.along.third[:, :2, :2, :2]
    return CDF_ERROR * abs(third / np.einsum("ti,tj,tk->tijk", widths, widths, widths)).max(axis=(1, 2, 3))
