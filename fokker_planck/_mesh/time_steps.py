"""Time steps, in blocks of equal ones. Each block costs a factorisation, and each step five solves."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pulsons.fokker_planck._mesh.grading import Grading
from pulsons.fokker_planck._mesh.sizes import Encounter

#: Each block ends this many times later than the last. More save factorisations, and fit the steps less well.
_BLOCK_RATIO = 3
#: A block's end gives way to a saved time that is within this share of it.
_TOO_CLOSE = 0.1
#: No step is longer than this share of the time gone by, since a point start is sharp at first.
_SHARE_OF_AGE = 0.2
#: The first block ends well before contact: at these shares of the time to drift there, and to diffuse there.
_BEFORE_DRIFT, _BEFORE_DIFFUSION = 0.1, 0.02
#: A start at contact counts as this many kernel widths away.
_LEAST_GAP = 0.01
#: The first encounter lasts this many times the drift across the first gap and as many widths.
_ENCOUNTER = 3
#: Steps are shortened by this for the first encounter, and again for first passage, whose flux is sharp.
_SHARP = 0.5
#: After twice the drift to contact, crossings are rare and slow, so their steps gain this share of the time.
_LATE_PASSAGE = 0.1
#: With a near field, steps gain this share of the time once the fastest mass has left it.
_LATE_FLIGHT = 0.1
#: Then no ridge has to be carried far, and all steps may be so many times as long.
_NEAR_FIELD = 1.5


class Block(NamedTuple):
    start: float
    end: float
    steps: int


def first_block(first_saved: float, pair: Encounter | None) -> float:
    early = first_saved / _BLOCK_RATIO**2
    if pair is None:
        return early
    gap = max(abs(pair.start.x_mean), _LEAST_GAP * pair.width)
    return min(early, _BEFORE_DRIFT * gap / pair.speed, _BEFORE_DIFFUSION * (gap / pair.beta) ** 2)


def step_size(pair: Encounter, time: float, passage: bool) -> float:
    """The time in which the density drifts by its own width."""
    size, gap = float(pair.spread(time)) / pair.speed, abs(pair.start.x_mean)
    if time < _ENCOUNTER * (gap + _ENCOUNTER * pair.width) / pair.speed:
        size *= _SHARP
    if passage:
        late = Grading(0.0, _LATE_PASSAGE, plateau=2 * gap / pair.speed)
        size = _SHARP * max(size, float(late.at(time)))
    elif pair.near < math.inf:
        size = max(size, float(Grading(0.0, _LATE_FLIGHT, plateau=(gap + pair.near) / pair.speed).at(time)))
        size *= _NEAR_FIELD
    return size


def blocks(
    first: float, saved: np.ndarray, size: Callable[[float], float], scale: float, begin: float = 0.0
) -> list[Block]:
    """Blocks that grow from a short first one, cut at the saved times. `size` takes the time since `begin`."""
    count = math.ceil(math.log((saved[-1] - begin) / first, _BLOCK_RATIO))
    ages = np.geomspace(first, saved[-1] - begin, count + 1)
    apart = abs(begin + ages[:, None] - saved).min(axis=1) > _TOO_CLOSE * ages
    planned = []
    for start, end in pairwise(np.unique([begin, *begin + ages[apart], *saved])):
        middle = math.sqrt(max(start - begin, (end - begin) / _BLOCK_RATIO) * (end - begin))
        step = scale * min(size(middle), _SHARE_OF_AGE * middle)
        planned.append(Block(start, end, math.ceil((end - start) / step)))
    return planned
