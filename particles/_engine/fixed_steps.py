"""The compiled inner loop: one stretch of steps for the chosen paths, a vector of them at a time."""

import math
import operator
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.compiler import Int, Ints, Real, Reals
from pulsons.core.jit.tracing import WIDTH, Routine, Value, Variables
from pulsons.particles._engine.events import (
    COLLIDED,
    EVENT_ROWS,
    NEAR,
    RUNNING,
    UNSOLVED,
    head_on,
    meeting,
    nearest_image,
)
from pulsons.particles._forces.unrolled import Structure, TracedSystem, row
from pulsons.particles._integrators import Increments

#: A bridge is not tested where its chance of touching zero, exp(-2 r0 r1/variance), is below exp(-2 * this).
_REMOTE = 19.0


def advance(
    routine: Routine, structure: Structure, constants: Reals, dt: Real, length: Real, contact: Real,
    state: Reals, stride: Int, chosen: Ints, count: Int,
    increments: Reals, stretch: Int, following: Reals, first: Int, steps: Int, slots: Ints, saved: Reals,
) -> None:  # fmt: skip
    """Take `steps` steps from step `first`, for the `count` columns of `state` that are listed in `chosen`.

    `increments` is (group, process, step, lane), and `following` (process, column) is the increment after the last.
    After step k the state goes to saved[slots[k]], unless that slot is negative.
    """
    system, n, processes = TracedSystem(routine, structure, constants), len(structure.q), structure.processes
    period, rows = length if structure.periodic else None, 2 * n + processes + len(EVENT_ROWS)
    observed = 2 * n + structure.dimension + 2
    with routine.loop(count, WIDTH) as group:
        packed, snapshot = routine.scratch(rows), routine.scratch(observed)
        with routine.loop(WIDTH) as lane:
            column = chosen[group + lane]
            for r in range(rows):
                packed[r * WIDTH + lane] = state[r * stride + column]
        loaded = [packed.load(r * WIDTH) for r in range(rows)]
        z, last = routine.variables(loaded[: 2 * n]), routine.variables(loaded[2 * n : 2 * n + processes])
        stop, crossing = routine.variables(loaded[-5:-3]), routine.variables(loaded[-3:])
        system.forget()

        with routine.loop(steps) as k:
            starts = [(group * processes + r * WIDTH) * stretch for r in range(processes)]
            now = row(increments.load(start + k * WIDTH) for start in starts)
            is_last = (k + 1).equals(steps)
            after = row(
                ops.where(
                    is_last,
                    following.load(r * count + group),
                    increments.load(start + ops.where(is_last, k, k + 1) * WIDTH),
                )
                for r, start in enumerate(starts)
            )
            old, time = row(z.get()), (first + k).to_real() * dt
            system.running = system.solved = running = stop.get()[0].equals(RUNNING)
            q, p = structure.integrator.step(system, old[:n], old[n:], dt, Increments(row(last.get()), now, after))
            solved = system.solved & (sum(map(ops.abs, [*q, *p])) < 1e150)
            collided = _collided(system, q, p, dt, period, contact)
            good = solved & ~(collided > 0)
            with routine.when((running & ~good).any()):
                colliding = _collided(system, old[:n], old[n:], dt, period, NEAR * contact) > 0
                reason = ops.where(solved | colliding, COLLIDED, UNSOLVED)
                stop.set([ops.where(running & ~good, new, was) for new, was in zip((reason, time), stop.get())])
            if structure.kernel is not None and structure.dimension == 1 and n > 1:
                _watch_crossings(system, crossing, good, old, q, time, dt, period)
            z.set([ops.where(good, new, was) for new, was in zip([*q, *p], old)])
            last.set(now)

            with routine.when(slots[k] >= 0):
                kept = row(z.get())
                momentum = kept[n:].reshape(-1, structure.dimension).sum(axis=0)
                Variables(snapshot, [*kept, system.energy(kept[:n], kept[n:]), *momentum, stop.get()[0]])
                with routine.loop(WIDTH) as lane:
                    start = slots[k] * observed * stride + chosen[group + lane]
                    for r in range(observed):
                        saved[start + r * stride] = snapshot[r * WIDTH + lane]

        Variables(packed, [*z.get(), *last.get(), *stop.get(), *crossing.get()])
        with routine.loop(WIDTH) as lane:
            column = chosen[group + lane]
            for r in range(rows):
                state[r * stride + column] = packed[r * WIDTH + lane]


def _collided(system: TracedSystem, q: np.ndarray, p: np.ndarray, dt: Value, length: Any, contact: Value) -> Value:
    """1 in the lanes where some pair has met head-on, else 0."""
    found, dimension = system.routine.variables([0.0]), system.structure.dimension
    pulsons = zip(q.reshape(-1, dimension), p.reshape(-1, dimension)) if system.structure.kernel is not None else ()

    def norm(vector: np.ndarray) -> Value:
        return ops.abs(vector[0]) if dimension == 1 else ops.sqrt(sum(vector * vector))

    for (qa, pa), (qb, pb) in combinations(pulsons, 2):
        product: Any = pa @ pb
        with system.routine.when((product < 0).any()):
            distance = norm(row(nearest_image(ops, gap, length) for gap in qb - qa))
            hit = head_on(ops, product, distance, norm(pa - pb), system.kernel_slope(distance), dt, contact)
            found.set([ops.where(hit, 1.0, found.get()[0])])
    return found.get()[0]


def _watch_crossings(
    system: TracedSystem, crossing: Variables, good: Value, old: np.ndarray, q: np.ndarray,
    time: Value, dt: Value, length: Any,
) -> None:  # fmt: skip
    """Record the first time that any gap reaches zero.

    `odds` starts at 1/U for a uniform U, and each step multiplies it by the chance of no touch. The path has
    crossed once it is below 1, so one random number serves all the bridge tests of a path.
    """
    n, bridged = len(q), not system.structure.integrator.lag
    with system.routine.when((good & (crossing.get()[2] >= 1)).any()):
        gaps = []
        for a, b in combinations(range(n), 2):
            before = nearest_image(ops, old[b] - old[a], length)
            after = before + ((q[b] - q[a]) - (old[b] - old[a])) if length is not None else q[b] - q[a]
            variance = None
            if bridged and system.structure.processes:  # the noise at contact: for transport noise there is none
                touching = old[:n].copy()
                touching[a], touching[b] = old[a] + 0.5 * before, old[b] - 0.5 * before
                noise = system.noise_in_q(touching, old[n:])
                variance = dt * sum((noise[:, b] - noise[:, a]) * (noise[:, b] - noise[:, a]))
            gaps.append((a * n + b, ops.abs(before), ops.where(before < 0, -after, after), variance))

        first_time, pair, odds = crossing.get()
        waiting = good & (odds >= 1)
        close = reduce(operator.or_, (r0 * r1 <= _REMOTE * (0 if v is None else v) for _, r0, r1, v in gaps))
        with system.routine.when((waiting & close).any()):
            best: Any = [math.inf, 0.0, 0.0]
            for code, r0, r1, variance in gaps:
                chance, share, rank = meeting(ops, r0, r1, variance)
                odds = ops.where(waiting & close, odds * (1.0 - chance), odds)
                best = [ops.where(rank < best[0], new, was) for new, was in zip((rank, share, code), best)]
            met, when = waiting & (odds < 1), time + dt * (best[1] if bridged else 1.0)
            crossing.set([ops.where(met, when, first_time), ops.where(met, best[2], pair), odds])
