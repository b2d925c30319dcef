"""The step's bias, from a second run of the first paths at other steps."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pulsons.core import moments
from pulsons.particles._results.figures import PROBABILITIES, Figure, Figures, density

#: A sum of many steps is good to this share of its size at best.
_ROUND_OFF = 1e-13
#: Fewer paths than this show nothing surely: the variance of two has no spread at all.
_FEWEST_PATHS = 8


class Part(NamedTuple):
    """The size of one figure's bias as measured, and the sampling error of that measure."""

    size: np.ndarray
    se: np.ndarray
    bound: np.ndarray


@dataclass(frozen=True)
class Bias:
    """`share` of what separates two runs is the first one's bias. `times` are the second's saved times."""

    own: Figures
    other: Figures
    share: float
    times: np.ndarray
    figures: dict[str, Part]
    #: (time, row) of the means through time, at `times`.
    series: np.ndarray

    @classmethod
    def between(cls, own: Figures, other: Figures, share: float, times: np.ndarray, saved: np.ndarray) -> "Bias":
        """`saved` are the first run's saved times."""
        figures = {}
        for key, change in own.differences(other).items():
            size = share * abs(change.value)
            if not own.model.is_random and own.gathered.paths == 1:  # one entry's change may vanish by chance
                size = np.full_like(size, size.max()) + _ROUND_OFF * state_size(own, key)
                figures[key] = Part(size, 0 * size, 0 * size)
            else:
                figures[key] = Part(size, share * change.se, share * change.bound)
        mine, theirs = moments.mean(own.gathered.moments), moments.mean(other.gathered.moments)
        return cls(own, other, share, times, figures, share * abs(mine[saved.searchsorted(times)] - theirs))

    def with_that_of(self, other: "Bias") -> "Bias":
        """For a second run that has a bias of its own."""
        figures = {
            key: Part(mine.size + theirs.size, np.hypot(mine.se, theirs.se), np.hypot(mine.bound, theirs.bound))
            for (key, mine), theirs in zip(self.figures.items(), other.figures.values())
        }
        return replace(self, figures=figures, series=self.series + other.series)

    def error(self, key: str, sampled: moments.Estimate) -> np.ndarray:
        """The two sampling errors are independent, and the bias adds to them."""
        part = self.figures[key]
        return part.size + np.hypot(sampled.bound, part.bound)

    def through_time(self, times: np.ndarray) -> np.ndarray:
        """(time, row): the largest bias seen up to the next time at which it was measured."""
        return np.fmax.accumulate(self.series, axis=0)[self.times.searchsorted(times)]

    def of_density(self, name: str, edges: np.ndarray) -> np.ndarray:
        own, other = (density(each.laws()[name], edges, False).value for each in (self.own, self.other))
        return self.share * abs(own - other)

    def excess(self, allowed: dict[str, np.ndarray]) -> dict[str, float]:
        """For each figure, how many times its allowance the bias surely is."""
        entries = sum(part.size.size for part in self.figures.values())
        sure = 1.5 + math.sqrt(2 * math.log(entries))  # standard errors that none of so many passes by chance
        found = dict.fromkeys(allowed, 0.0)
        if 1 < self.own.gathered.paths < _FEWEST_PATHS and self.own.model.is_random:
            return found
        for key, allowance in allowed.items():
            part = self.figures[key]
            ratios = (part.size - sure / moments.SIGMAS * part.bound) / np.maximum(allowance, 1e-300)
            found[key] = float(np.max(ratios, initial=0, where=np.isfinite(ratios)))
        return found


def state_size(figures: Figures, key: str) -> float:
    """The size against which a figure's error counts as small, where it has no spread."""
    if key in PROBABILITIES:
        return 1.0
    if key == "mean_first_crossing":
        return float(np.nan_to_num(figures.gathered["first_crossing"]).max())
    name = "p" if key.endswith("_p") else "q"
    final = Figure(abs(figures.gathered[name]), figures.running)
    size = max(moments.moments(*final)[1].max(), abs(getattr(figures.model, name)).max(), 1e-100)
    return float(size**2 if key.startswith("var") else size)
