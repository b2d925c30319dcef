"""The one shape that every rule for cell sizes is made of."""

from typing import NamedTuple

import numpy as np

Sizes = float | np.ndarray


class Grading(NamedTuple):
    """Cells of size `finest` out to the distance `plateau`. Beyond it they gain `growth` of each further distance."""

    finest: Sizes
    growth: float
    plateau: Sizes = 0.0

    def at(self, distance: Sizes) -> np.ndarray:
        return self.finest + self.growth * np.maximum(distance - self.plateau, 0)
