"""Leaps: free flight across a whole stretch, for paths whose pulsons stay out of each other's reach."""

from itertools import combinations
from typing import Any

import sympy as sp

from pulsons.core.formulas.symbolic import evaluate
from pulsons.core.jit import elementary as ops
from pulsons.core.jit.compiler import Int, Real, Reals
from pulsons.core.jit.tracing import WIDTH, Routine
from pulsons.core.model.kernel import X
from pulsons.particles._engine.events import RUNNING
from pulsons.particles._forces.unrolled import Structure, TracedSystem, row

#: A pair is leapt only if its Brownian bridge comes within reach with a chance below exp(-this), or 1e-14.
#: A larger value is safer, and steps more paths.
SAFETY = 32.3


def leap(
    routine: Routine, structure: Structure, constants: Reals, dt: Real, length: Real, reach: Real,
    state: Reals, stride: Int, duration: Real, across: Reals,
    saves: Int, elapsed: Reals, at_saves: Reals, saved: Reals, must_step: Reals,
) -> None:  # fmt: skip
    """Move the far paths by `duration`, and mark the others in `must_step`.

    `across` (process, column) is W's increment over the stretch. For each saved time, `elapsed` after the
    stretch's start, `at_saves` (save, 2, process, column) has its step's increment and the sum of those before.
    """
    system, n, processes = TracedSystem(routine, structure, constants), len(structure.q), structure.processes
    lag, kernel = structure.integrator.lag, structure.kernel
    assert kernel is not None
    own_speed = evaluate(kernel.xreplace({X: sp.S.Zero}), dict(system.constants), ops)
    with routine.loop(stride, WIDTH) as column:

        def rows(memory: Reals, first: Any, count: int) -> Any:
            return row(memory.load((first + r) * stride + column) for r in range(count))

        q, p, last = rows(state, 0, n), rows(state, n, n), rows(state, 2 * n, processes)
        (status,) = rows(state, 2 * n + processes, 1)
        noise, speed = system.noise_in_q(q, p), p * own_speed
        # The lagging part of the last increment is taken now, and the next step then finds none left.
        start = q + (last * lag) @ noise
        end = start + speed * duration + rows(across, 0, processes) @ noise

        far = running = status.equals(RUNNING)
        for a, b in combinations(range(n), 2):
            margin = reach + dt * ops.abs(speed[b] - speed[a])
            needed = 0.5 * SAFETY * duration * sum((noise[:, b] - noise[:, a]) * (noise[:, b] - noise[:, a]))
            r0, r1 = start[b] - start[a], end[b] - end[a]
            if structure.periodic:
                image = length * ops.floor(r0 / length)
                sides = [(r0 - image, r1 - image), (image + length - r0, image + length - r1)]
            else:
                sides = [(ops.abs(r0), ops.where(r0 < 0, -r1, r1))]
            for before, after in sides:
                far = far & (before > margin) & ((before - margin) * (after - margin) > needed)

        energy = sum(p * speed) * 0.5
        with routine.loop(saves) as save:
            latest, earlier = (rows(at_saves, (2 * save + half) * processes, processes) for half in (0, 1))
            there = start + speed * elapsed[save] + (earlier + latest * (1 - lag)) @ noise
            for r, value in enumerate([*(ops.where(far, *each) for each in zip(there, q)), *p, energy, sum(p), status]):
                saved.store((save * (2 * n + 3) + r) * stride + column, value)
        for r, (new, old) in enumerate(zip([*end, *p, *[0.0] * processes], [*q, *p, *last])):
            state.store(r * stride + column, ops.where(far, new, old))
        must_step.store(column, ops.where(running & ~far, 1.0, 0.0))
