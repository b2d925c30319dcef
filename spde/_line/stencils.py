"""Differences on an even grid. Each takes a run of neighbouring values: arrays, or traced numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

#: Cells crossed in a substep, at most. RK4 with the fifth-order flux is stable to about 1.7.
COURANT = 1.0


def slope(y: Sequence[Any]) -> Any:
    """h y' at the middle of five values, to fourth order."""
    return (y[3] - y[1]) * (2 / 3) - (y[4] - y[0]) * (1 / 12)


def face_slope(y: Sequence[Any]) -> Any:
    """The flux between the middle two of four values whose differences are h^2 y'', to fourth order."""
    return (y[2] - y[1]) * (5 / 4) - (y[3] - y[0]) * (1 / 12)


def upwind_flux(f: Sequence[Any], y: Sequence[Any], speed: Any) -> Any:
    """The fifth-order flux f of the field y between the middle two of six values, with Lax-Friedrichs splitting."""
    central = (f[2] + f[3]) * (37 / 60) - (f[1] + f[4]) * (8 / 60) + (f[0] + f[5]) * (1 / 60)
    damping = (y[3] - y[2]) * (10 / 60) - (y[4] - y[1]) * (5 / 60) + (y[5] - y[0]) * (1 / 60)
    return central - speed * damping


def neighbours(y: np.ndarray, first: int, count: int) -> list[np.ndarray]:
    """y shifted along its last, periodic axis: entry k holds at each point the value `first` + k points on."""
    wrapped = np.concatenate([y[..., first:], y, y[..., : first + count - 1]], axis=-1)
    return [wrapped[..., k : k + y.shape[-1]] for k in range(count)]
