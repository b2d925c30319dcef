"""One batch of paths from start to end, with its statistics gathered on the way."""

from dataclasses import dataclass

import numpy as np

from pulsons.core.moments import moments
from pulsons.core.parallel.sharing import Tick
from pulsons.core.store.checkpoint import Arrays
from pulsons.core.time.brownian import padded
from pulsons.core.time.grid import TimeGrid
from pulsons.particles._engine.events import EVENT_ROWS, RUNNING, UNSOLVED
from pulsons.particles._engine.order import ROUND_OFF, Neighbours
from pulsons.particles._engine.stepper import Stepper


@dataclass(frozen=True)
class Job:
    """`starts` is (q and p, path) if the user gave them. `samples` are the paths that are kept whole."""

    stepper: Stepper
    grid: TimeGrid
    starts: np.ndarray | None
    samples: np.ndarray

    def run(self, numbers: np.ndarray, tick: Tick) -> Arrays:
        """Moments are (3, time, row), with the rows q, p, H and total momentum. The rest has paths last."""
        stepper, n, count = self.stepper, self.stepper.size, numbers.size
        paths = padded(numbers) if stepper.lanes > 1 else numbers
        state = self._initial_state(paths)
        state[-len(EVENT_ROWS), count:] = UNSOLVED  # the padding neither runs nor counts
        start, sampled = state[:n, :count].copy(), np.flatnonzero(np.isin(numbers, self.samples))
        gathered: dict[str, list[np.ndarray]] = {"moments": [], "pair_moments": [], "samples": []}

        def record(snapshots: np.ndarray) -> None:
            gathered["samples"].append(snapshots[..., sampled])
            gathered["moments"].append(stepper.moments(snapshots))
            if stepper.noise.antithetic and count % 2 == 0:
                values, running = snapshots[:, :-1, :count], snapshots[:, -1:, :count] == RUNNING
                pairs = 0.5 * (values[..., ::2] + values[..., 1::2])
                gathered["pair_moments"].append(moments(pairs, running[..., ::2] & running[..., 1::2]))

        steps, stretch = self.grid.saved_steps, stepper.noise.stretch
        if steps[0] == 0:
            record(stepper.snapshot(state)[None])
        for first in range(0, self.grid.steps, stretch):
            low, high = steps.searchsorted((first, first + stretch), side="right")
            snapshots = stepper.stretch(state, paths, first, steps[low:high] - first, tick)
            if high > low:
                record(snapshots)

        final = snapshots[-1, : 2 * n, :count]
        part = dict(zip(EVENT_ROWS[:-1], state[-len(EVENT_ROWS) :, :count].copy()), final=final.copy())
        if self.watches_order:
            swapped = Neighbours(start, stepper.model.length).gaps(final[:n]) < -ROUND_OFF * abs(final[:n]).max(axis=0)
            part["crossed"] = swapped.any(axis=0) & (part["status"] == RUNNING)
        return part | {
            key: np.concatenate(each, axis=-3 if key == "samples" else 1) for key, each in gathered.items() if each
        }

    @property
    def watches_order(self) -> bool:
        model = self.stepper.model
        return model.kernel is not None and model.dimension == 1 and model.count > 1

    def _initial_state(self, paths: np.ndarray) -> np.ndarray:
        model, noise, n = self.stepper.model, self.stepper.noise, self.stepper.size
        state = np.zeros((2 * n + noise.processes + len(EVENT_ROWS), paths.size))
        spread = np.append(model.q_std, model.p_std)[:, None]
        state[: 2 * n] = np.append(model.q, model.p)[:, None] if self.starts is None else self.starts[:, paths]
        if spread.any() and self.starts is None:
            state[: 2 * n] += spread * noise.normals(paths, 2, 2 * n)
        _, stop_time, first_crossing, pair, odds = state[-len(EVENT_ROWS) :]
        stop_time[:], first_crossing[:], pair[:] = np.nan, np.nan, -1
        odds[:] = np.exp(0.5 * (noise.normals(paths, 0, 2) ** 2).sum(axis=0))  # 1/U for a uniform U
        if self.watches_order:  # pulsons that start together have met at time 0
            neighbours = Neighbours(state[:n], model.length)
            together = neighbours.gaps(state[:n]) == 0
            met = together.any(axis=0)
            first_crossing[met], odds[met] = 0.0, 0.0
            pair[met] = neighbours.codes()[together.argmax(axis=0), np.arange(paths.size)][met]
        return state
