"""H_p and -H_q for any number of pulsons. The compiled code depends on the kernel, and not on that number."""

import numpy as np
import sympy as sp

from pulsons.core.formulas.symbolic import constant, derivative, evaluate, lift
from pulsons.core.jit import elementary as ops
from pulsons.core.jit.compiler import Int, Reals, compiled
from pulsons.core.jit.tracing import WIDTH, Routine
from pulsons.core.model.kernel import Kernel, X


class PairSums:
    """Call with q and p of shape (pulson, axis, path). Peakons on a line cost O(N), and the rest O(N^2)."""

    def __init__(self, kernel: Kernel, dimension: int) -> None:
        self.kernel, self.peakon_width = kernel, kernel.peakon_width if dimension == 1 else None
        if self.peakon_width is None:
            (lifted,), self.constants = lift([kernel.expression], kernel.values)
            self.all_pairs = compiled(_all_pairs, (lifted, self.constants.size, dimension))

    def __call__(self, q: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.peakon_width is not None:
            from pulsons.particles._forces.peakon_sums import peakon_sums

            u, slope = peakon_sums(q[:, 0], p[:, 0], self.peakon_width, self.kernel.length)
            return u[:, None], -p * slope[:, None]
        count, dimension, paths = q.shape
        z = np.zeros((paths, 2, dimension, count + -count % WIDTH))
        z[:, 0, :, :count], z[:, 1, :, :count] = q.T, p.T
        out = np.empty_like(z)
        self.all_pairs(self.constants, z, paths, count, z.shape[-1], out)
        return out[:, 0, :, :count].T, out[:, 1, :, :count].T


def _all_pairs(
    routine: Routine, structure: tuple[sp.Expr, int, int], constants: Reals, z: Reals,
    paths: Int, count: Int, stride: Int, out: Reals,
) -> None:  # fmt: skip
    """Here the lanes hold pulsons, and each feels every pulson b in turn."""
    kernel, slots, dimension = structure
    known = {constant(slot): constants[slot] for slot in range(slots)}
    with routine.loop(paths) as path, routine.loop(count, WIDTH) as a:
        rows = [(path * 2 * dimension + r) * stride for r in range(2 * dimension)]
        own, totals = [z.load(start + a) for start in rows], routine.variables([0.0] * len(rows))
        with routine.loop(count) as b:
            other = [z[start + b] for start in rows]
            gap = [own[axis] - other[axis] for axis in range(dimension)]
            distance = gap[0] if dimension == 1 else ops.sqrt(sum(each * each for each in gap))
            here = known | {X: distance}
            value, slope = evaluate(kernel, here, ops), evaluate(derivative(kernel, X), here, ops)
            push = slope * sum(mine * theirs for mine, theirs in zip(own[dimension:], other[dimension:]))
            force = [push] if dimension == 1 else [push / distance * each for each in gap]
            terms = [value * each for each in other[dimension:]]
            terms += [ops.where(distance.equals(0), 0.0, -1.0 * each) for each in force]
            totals.set([total + term for total, term in zip(totals.get(), terms)])
        for start, total in zip(rows, totals.get()):
            out.store(start + a, total)
