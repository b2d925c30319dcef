"""m_t + L m = 0 by the five-stage L-stable SDIRK method of order 4 (Hairer and Wanner, Solving ODEs II)."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pulsons.core.parallel.sharing import Tick
from pulsons.fokker_planck._operators.linear import Linear, Rows

_GAMMA = 1 / 4
_BELOW_DIAGONAL: tuple[list[float], ...] = (
    [],
    [1 / 2],
    [17 / 50, -1 / 25],
    [371 / 1360, -137 / 2720, 15 / 544],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12],
)
_WEIGHTS = np.array([*_BELOW_DIAGONAL[-1], _GAMMA])


class Step(NamedTuple):
    time: float
    state: np.ndarray
    rate: np.ndarray  # of the state, at the step's end
    integral: np.ndarray  # of the state over the step, to the method's order


def march(
    operator: Rows,
    state: np.ndarray,
    blocks: Sequence[tuple[float, float, int]],
    tick: Tick,
    source: Linear | None = None,
    transposed: bool = False,
) -> Iterator[Step]:
    """With a `source`, `state` has further rows n, which obey n_t + L n = source(the rows before n)."""
    share, dt = 1 / sum(count for *_, count in blocks), math.inf
    stages, slopes = np.empty((2, len(_WEIGHTS), *state.shape))
    flat_stages, flat_slopes = (each.reshape(len(_WEIGHTS), -1) for each in (stages, slopes))
    with operator.implicit_steps(transposed) as factorise:
        for start, end, count in blocks:
            if not math.isclose(dt, (end - start) / count, rel_tol=1e-10):
                dt = (end - start) / count
                solve = factorise(_GAMMA * dt)
            for time in np.linspace(start, end, count + 1)[1:]:
                for i, row in enumerate(_BELOW_DIAGONAL):
                    known = state + np.dot(row, flat_slopes[:i]).reshape(state.shape)
                    stages[i, 0] = solve(known[0])
                    for k in range(1, len(state)):
                        assert source is not None
                        stages[i, k] = solve(known[k] + _GAMMA * dt * source(stages[i, :k]))
                    slopes[i] = (stages[i] - known) / _GAMMA
                state = stages[-1].copy()
                tick(share)
                yield Step(time, state, slopes[-1] / dt, (dt * _WEIGHTS @ flat_stages).reshape(state.shape))
