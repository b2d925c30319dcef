"""H_p and -H_q for any kernel: over all pairs, or over those that are within its reach."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from pulsons.core.formulas.derivatives import tidy_derivative
from pulsons.core.formulas.symbolic import evaluate
from pulsons.core.jit import elementary as ops
from pulsons.core.jit.values import INTEGER, Number, Value, row, where
from pulsons.core.model.noise import POSITION
from pulsons.particles._forces.generators import Known
from pulsons.particles._forces.layout import Array, Field, Layout, Place, squared
from pulsons.particles._forces.sorting import Order, along_line

#: Rows of cells along y and z, and reaches along x, that keys tell apart. Particles beyond share the outermost.
_ROWS, _ROW_LENGTH = 2.0**12, 2.0**20
#: A window's half width in reaches, with a margin for the keys' round-off.
_MARGIN = 1.01


class TracedKernel:
    def __init__(self, expression: sp.Expr, constants: Known, dimension: int) -> None:
        self.expression, self.constants, self.axes = expression, constants, POSITION[:dimension]

    def __call__(self, gap: np.ndarray) -> tuple[Number, np.ndarray]:
        """K and its gradient, which is 0 where two particles coincide."""
        known = self.constants | dict(zip(self.axes, gap))
        gradient = (evaluate(tidy_derivative(self.expression, axis), known, ops) for axis in self.axes)
        if len(gap) > 1:
            gradient = (where(squared(gap) > 0, each, 0.0) for each in gradient)
        return evaluate(self.expression, known, ops), row(gradient)


class AllPairs:
    """Every particle feels the others in the order of their labels, so both layouts give the same bits."""

    def __init__(self, layout: Layout, kernel: TracedKernel) -> None:
        self.layout, self.kernel = layout, kernel

    def arranged(self, q: Field, p: Field) -> tuple[Field, Field]:
        """q and p in the order in which `partners` counts."""
        return q, p

    def partners(self, here: Place) -> Iterator[Place]:
        """With a path in each lane, the later particles. For a block, all that it may feel, itself included."""
        return self.layout.singles(0 if here.is_block else here.index + 1)

    def __call__(self, out: tuple[Array, Array], q: Field, p: Field, dt: Number) -> None:
        layout, (dq, dp), mutual = self.layout, out, self.layout.paths_in_lanes
        if mutual:
            dq.clear()
            dp.clear()
            own_height = self.kernel(row([layout.routine.constant(0.0)] * dq.components))[0]
        for a in layout.blocks():
            qa, pa = q.at(a), p.at(a)
            start = [*(dq.at(a) + pa * own_height), *dp.at(a)] if mutual else [0.0] * 2 * dq.components
            totals = [layout.routine.variable(each, is_vector=True) for each in start]
            for b in self.partners(a):
                value, gradient = self.kernel(qa - q.at(b))
                pull = gradient * sum(pa * p.at(b))
                for total, term in zip(totals, [*(p.at(b) * value), *-pull]):
                    total.add(term)
                if mutual:
                    dq.add(b, pa * value)
                    dp.add(b, pull)
            velocity, force = np.split(row(total.get() * dt for total in totals), 2)
            dq.write(a, velocity)
            dp.write(a, force)


class Windows(AllPairs):
    """Particles are sorted into rows of cells a reach wide, and by x within a row.

    A block's partners then lie in a few runs of that order, one in its own row and one in each row beside it. On a
    circle the runs beside it are those that come round. For particles in the lanes only.
    """

    def __init__(self, layout: Layout, kernel: TracedKernel, reach: Value, length: Value | None) -> None:
        super().__init__(layout, kernel)
        self.reach, self.length, self.order, self.dimension = reach, length, Order(layout), len(kernel.axes)
        self.keys = layout.array(1)
        self.q, self.p, self.dq, self.dp = (layout.array(self.dimension) for _ in range(4))

    def arranged(self, q: Field, p: Field) -> tuple[Field, Field]:
        self.keys.assign(along_line(q, self.length) * (1.0 / self.reach) if self.dimension == 1 else self._cells(q))
        self.order.sort(self.keys)
        self.order.gather(q, self.q)
        self.order.gather(p, self.p)
        return self.q, self.p

    def partners(self, here: Place) -> Iterator[Place]:
        layout, keys = self.layout, self.order.keys
        last = ops.minimum(here.index + layout.block, layout.count) - 1
        low, high = keys.first(Place(here.index)) - _MARGIN, keys.first(Place(last)) + _MARGIN
        reached = layout.routine.variable(0, INTEGER)
        for offset in self._offsets():
            start = ops.maximum(self._rank_of(low + offset), reached.get())
            reached.set(ops.maximum(self._rank_of(high + offset), start))
            yield from layout.singles(start, reached.get())

    def __call__(self, out: tuple[Array, Array], q: Field, p: Field, dt: Number) -> None:
        super().__call__((self.dq, self.dp), *self.arranged(q, p), dt)
        self.order.scatter(self.dq, out[0])
        self.order.scatter(self.dp, out[1])

    def _cells(self, q: Field) -> Field:
        def within(x: Value, size: float) -> Value:
            return ops.minimum(ops.maximum(x, 2 - size / 2), size / 2 - 3)

        def key(place: Place) -> np.ndarray:
            x, *others = q.at(place) * (1.0 / self.reach)
            cell_row = sum(ops.floor(within(each, _ROWS)) * _ROWS**k for k, each in enumerate(others))
            return row([cell_row * _ROW_LENGTH + within(x, _ROW_LENGTH)])

        return Field(key)

    def _offsets(self) -> Iterator[Number]:
        """From a key to the same x in each neighbouring row, rising."""
        routine = self.layout.routine
        if self.dimension == 1 and self.length is None:
            yield 0.0
            return
        for layer in routine.range(-1, 2) if self.dimension == 3 else [routine.constant(0, INTEGER)]:
            for side in routine.range(-1, 2):
                step = _ROW_LENGTH if self.length is None else self.length / self.reach
                yield (layer.to_real() * _ROWS + side.to_real()) * step

    def _rank_of(self, key: Value) -> Value:
        """How many keys lie below this one."""
        routine = self.layout.routine
        low, high = routine.variable(0, INTEGER), routine.variable(self.layout.count, INTEGER)
        with routine.repeat() as leave_if:
            leave_if(low.get() >= high.get())
            middle = (low.get() + high.get()) >> 1
            below = self.order.keys.first(Place(middle)) < key
            low.set(middle + 1, when=below)
            high.set(middle, when=~below)
        return low.get()
