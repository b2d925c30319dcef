"""Brownian paths as a pure function of (seed, path, process, time).

Time is cut into root intervals of length dt * 2^depth in [1, 2), and each is halved `depth` times by the
Brownian bridge. The normal that fixes node j of level l comes from Philox with the seed as its key and the
counter (path, process + 2^24 l, j // 2): the first of the pair for even j, the second for odd j. Level 0 draws
root j's increment, and level l + 1 splits interval j of level l. These numbers are released behaviour.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pulsons.core.errors import InputError
from pulsons.core.jit.compiler import Int, Ints, Real, Reals, compiled
from pulsons.core.jit.elementary import normal_pair
from pulsons.core.jit.tracing import WIDTH, Routine, Value, where
from pulsons.core.parallel.memory import require_memory
from pulsons.core.settings import Count, Positive, Seed, Table, end_time, numeric_array
from pulsons.core.time.grid import Saving, TimeGrid

#: A stretch has up to 2^6 steps. Longer ones cost less to manage, but can be leapt less often.
STRETCH_LEVELS = 6
#: Process numbers from here on are not Wiener processes: they draw starts and crossing thresholds.
_AUXILIARY = 1 << 23
_ROOT_HALF = math.sqrt(0.5)


class Brownian:
    """The increments of `processes` Wiener processes on steps of dt. Antithetic path 2j + 1 mirrors path 2j."""

    def __init__(self, seed: int, dt: float, processes: int, antithetic: bool = False) -> None:
        self.seed, self.dt, self.processes, self.antithetic = seed, dt, processes, antithetic
        self.depth = 1 - math.frexp(dt)[1]
        if not -16 <= self.depth <= 100:
            raise InputError(f"dt = {dt:g} is outside the range 1e-30 to 1e5; rescale time.")
        self.levels = min(max(self.depth, 0), STRETCH_LEVELS)
        self.stretch = 1 << self.levels
        self._root_sd = math.sqrt(math.ldexp(dt, self.depth))
        self._descend, self._refine = compiled(_descend), compiled(_refine)

    def streams(self, paths: np.ndarray) -> np.ndarray:
        """One number for each (process, path), which names its random stream."""
        return (np.arange(self.processes)[:, None] << 32) + paths

    def in_stretch(self, paths: np.ndarray, first: int) -> np.ndarray:
        """Increments on the stretch that starts at step `first`, as (path group, process, step, lane)."""
        grouped = self.streams(paths).reshape(self.processes, paths.size // WIDTH, WIDTH).swapaxes(0, 1)
        return self._fill(grouped.ravel(), first).reshape(*grouped.shape[:2], self.stretch, WIDTH)

    def increments(self, paths: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Increments on steps start to stop - 1, as (step, process, path)."""
        streams, offset = self.streams(paths), start % self.stretch
        if stop == start + 1 and self.depth >= 0:
            return self._node(streams, self.depth, start)[None]
        blocks = [self._fill(padded(streams.ravel()), first) for first in range(start - offset, stop, self.stretch)]
        steps = np.concatenate(blocks, axis=1)[:, offset : offset + stop - start].swapaxes(0, 1)
        return steps.reshape(stop - start, -1)[:, : streams.size].reshape(stop - start, *streams.shape)

    def outline(self, streams: np.ndarray, first: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a leap needs of the stretch from step `first`, without drawing all of its steps.

        That is the increment across it; and for each of `steps` into it, that step's increment and the sum of
        those before. The streams must fill whole vectors.
        """
        across, inside = (
            self._node(streams, self.depth - self.levels, first >> self.levels),
            np.empty((steps.size, 2, streams.size)),
        )
        sd, level = math.sqrt(self.dt * self.stretch), self.depth - self.levels
        for step, out in zip(steps.tolist(), inside):
            self._descend(
                streams, streams.size, self.seed, self.antithetic, across, sd, level, self.depth, first + step, out
            )
        return across, inside

    def normals(self, paths: np.ndarray, first: int, count: int) -> np.ndarray:
        """Standard normals, (count, path), that are independent of the Wiener processes and of dt."""
        streams = (np.arange(_AUXILIARY + first, _AUXILIARY + first + count)[:, None] << 32) + paths
        return self._node(streams, 0, 0, root_sd=1.0)

    def _node(self, streams: np.ndarray, level: int, index: int, root_sd: float | None = None) -> np.ndarray:
        """The increment over one interval of one level."""
        flat, sd = padded(streams.ravel()), root_sd or self._root_sd
        out = np.zeros((2, flat.size))
        self._descend(flat, flat.size, self.seed, self.antithetic, out, sd, -1, level, index, out)
        return out[0, : streams.size].reshape(streams.shape)

    def _fill(self, streams: np.ndarray, first: int) -> np.ndarray:
        if self.depth < 0:  # a step spans several roots
            roots = range(first << -self.depth, (first + 1) << -self.depth)
            return np.reshape(sum(self._node(streams, 0, root) for root in roots), (-1, 1, WIDTH))
        level, index = self.depth - self.levels, first >> self.levels
        out = np.empty((streams.size // WIDTH, self.stretch, WIDTH))
        whole, sd = self._node(streams, level, index), math.sqrt(self.dt * self.stretch)
        self._refine(streams, streams.size, self.seed, self.antithetic, whole, sd, level, index, self.levels, out)
        return out


class SuppliedIncrements(Brownian):
    """The user's own increments, (path, step, process). The seed still draws the starts."""

    def __init__(self, given: ArrayLike, seed: int, grid: TimeGrid, processes: int) -> None:
        super().__init__(seed, grid.dt, processes)
        array = numeric_array("increments", given)
        self.given = array[..., None] if array.ndim == 2 else array
        if self.given.shape[1:] != (grid.steps, processes) or not len(array):
            wanted = f"(paths, {grid.steps}, {processes})"
            raise InputError(f"increments has the shape {array.shape}, but (paths, steps, processes) = {wanted}.")

    def in_stretch(self, paths: np.ndarray, first: int) -> np.ndarray:
        steps = np.zeros((self.stretch, self.processes, paths.size))
        known = self.increments(paths, first, first + self.stretch)
        steps[: len(known)] = known
        return steps.reshape(self.stretch, self.processes, paths.size // WIDTH, WIDTH).transpose(2, 1, 0, 3).copy()

    def increments(self, paths: np.ndarray, start: int, stop: int) -> np.ndarray:
        return self.given[paths, start:stop].transpose(1, 2, 0).copy()


class _Request(Table):
    dt: Positive
    paths: Count
    processes: Count
    seed: Seed


def brownian_increments(t_end: float, dt: float, *, paths: int = 1, processes: int = 1, seed: int = 0) -> np.ndarray:
    """The increments that every solver uses for this seed, with the shape (paths, steps, processes)."""
    asked = _Request.read({"dt": dt, "paths": paths, "processes": processes, "seed": seed})
    steps = TimeGrid.plan(end_time(t_end), asked.dt, Saving()).steps
    require_memory(24 * steps * max(asked.paths * asked.processes, WIDTH), "ask for fewer paths or steps")
    source = Brownian(asked.seed, asked.dt, asked.processes)
    return source.increments(np.arange(asked.paths), 0, steps).transpose(2, 0, 1).copy()


def padded(entries: np.ndarray) -> np.ndarray:
    """Repeat the last entry until whole vectors are filled."""
    missing = -entries.size % WIDTH
    return np.concatenate([entries, entries[-1:].repeat(missing)]) if missing else entries


def _siblings(stream: Value, seed: Value, antithetic: Value, level: Any, node: Any) -> tuple[Value, Value]:
    """The normals of nodes 2j and 2j + 1, where j = node // 2."""
    path = stream & 0xFFFFFFFF
    even, odd = normal_pair([path >> antithetic, (stream >> 32) + level * 2**24, node >> 1, node >> 33], seed)
    sign = where((path & antithetic).equals(0), 1.0, -1.0)
    return sign * even, sign * odd


def _descend(
    routine: Routine, _: None, streams: Ints, count: Int, seed: Int, antithetic: Int,
    known: Reals, known_sd: Real, known_level: Int, level: Int, index: Int, out: Reals,
) -> None:  # fmt: skip
    """Walk down to one interval from a `known` increment that holds it, or from above the root (level -1).

    Store the interval's increment, and the sum of those before it since the walk's start.
    """
    with routine.loop(count, WIDTH) as lane:
        carried = routine.variables([known.load(lane), 0.0, known_sd])
        with routine.loop(level - known_level) as below:
            (whole, before, sd), depth = carried.get(), known_level + below + 1
            at_root, shift = depth.equals(0), level - depth
            child = where(shift > 62, 0, index >> shift)
            node = where(at_root, child, child >> 1)
            even, odd = _siblings(streams.load(lane), seed, antithetic, depth, node)
            swing = sd * where((node & 1).equals(0), even, odd)
            left, right, is_left = 0.5 * (whole + swing), 0.5 * (whole - swing), (child & 1).equals(0)
            increment = where(at_root, swing, where(is_left, left, right))
            carried.set(
                [increment, where(is_left | at_root, before, before + left), where(at_root, sd, sd * _ROOT_HALF)]
            )
        increment, before, _sd = carried.get()
        out.store(lane, increment)
        out.store(count + lane, before)


def _refine(
    routine: Routine, _: None, streams: Ints, count: Int, seed: Int, antithetic: Int,
    whole: Reals, top_sd: Real, level: Int, index: Int, levels: Int, out: Reals,
) -> None:  # fmt: skip
    """Halve one interval `levels` times, in place, into out[group, step, lane]."""
    with routine.loop(count, WIDTH) as lane:
        start, scale = lane << levels, routine.variables([top_sd])
        out.store(start, whole.load(lane))
        with routine.loop(levels) as depth:
            (sd,), span = scale.get(), WIDTH << (levels - depth)

            def split(j: Value, normal: Value) -> None:
                increment, swing = out.load(start + j * span), sd * normal
                out.store(start + j * span, 0.5 * (increment + swing))
                out.store(start + j * span + (span >> 1), 0.5 * (increment - swing))

            with routine.loop(1 << depth, 2) as j:
                node = (index << depth) + j
                even, odd = _siblings(streams.load(lane), seed, antithetic, level + depth + 1, node)
                split(j, where((node & 1).equals(0), even, odd))
                with routine.when(depth > 0):
                    split(j + 1, odd)
            scale.set([sd * _ROOT_HALF])
