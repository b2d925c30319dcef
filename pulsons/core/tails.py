"""Laws whose tails are so long that a few extreme values would rule their moments and their pictures."""

from collections.abc import Callable

import numpy as np

#: A sample has a heavy tail if its largest size is so many times that of nine in ten.
_OUTLYING = 100
#: A side of a law is cropped if it reaches so many times the width that cropping leaves, and the second number of
#: times as far as all but a `_FAINT` share of the mass. A distant second mode that can be seen does not.
_FAR, _GROWING = 5, 3
_FAINT, _CROPPED = 0.005, 0.06


def is_heavy(sizes: np.ndarray) -> bool:
    return sizes.size > 0 and bool(sizes.max() > _OUTLYING * np.quantile(sizes, 0.9) > 0)


def bulk(quantiles: Callable[[np.ndarray], np.ndarray], tail: float) -> tuple[float, float]:
    """The interval that leaves out the share `tail` on each side, or `_CROPPED` on a side that goes on without end."""
    shares = np.array([tail, _FAINT, _CROPPED, 0.5])
    sides = quantiles(shares), quantiles(1 - shares)
    width = sides[1][2] - sides[0][2]
    low, high = (
        cropped if abs(end - median) > max(_FAR * width, _GROWING * abs(nearer - median)) and width > 0 else end
        for end, nearer, cropped, median in sides
    )
    return float(low), float(high)
