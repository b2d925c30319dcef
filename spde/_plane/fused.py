"""The work between the Fourier scheme's transforms, each part as one compiled pass.

    L_v m = grad(v . m) + sum_j v_j (d_j m - grad m_j) + m div v

Complex arrays are taken as pairs of reals. The `fields` are v, m, the curl of m for each pair of axes, and div v.
The `products` are v . m, and the rest of each component.
"""

from itertools import combinations
from typing import NamedTuple

from pulsons.core.jit.memory import Memory
from pulsons.core.jit.records import Int, Real, Reals, Record
from pulsons.core.jit.routine import Routine
from pulsons.core.jit.values import Index, Number, Value


class Modes(Record):
    """Each array has a row for each component, or one, along the `count` modes that are kept."""

    count: Int
    k: Reals
    symbol: Reals
    #: The steady noise fields: the one that is added to u, and the one that is added to m's rate.
    eta: Reals
    push: Reals


class Stage(Record):
    """total = damping (total + weight rate), ahead = damping (base + reach rate), and base = damping base."""

    weight: Real
    reach: Real
    damping: Reals
    base: Reals
    total: Reals
    ahead: Reals


class _Complex(NamedTuple):
    real: Number
    imag: Number

    def plus(self, other: "_Complex", factor: Number = 1) -> "_Complex":
        return _Complex(self.real + other.real * factor, self.imag + other.imag * factor)

    def times(self, factor: Number) -> "_Complex":
        return _Complex(self.real * factor, self.imag * factor)

    def derivative(self, k: Value) -> "_Complex":
        return _Complex(-(self.imag * k), self.real * k)


def _read(memory: Memory, index: Index) -> _Complex:
    return _Complex(memory[2 * index], memory[2 * index + 1])


def _write(memory: Memory, index: Index, value: _Complex) -> None:
    memory[2 * index], memory[2 * index + 1] = value


def field_count(dimension: int) -> int:
    return 2 * dimension + dimension * (dimension - 1) // 2 + 1


def expand(routine: Routine, dimension: int, modes: Modes, momentum: Reals, fields: Reals) -> None:
    axes, n = range(dimension), modes.count
    for j in routine.range(0, n):
        k, m = [modes.k[axis * n + j] for axis in axes], [_read(momentum, axis * n + j) for axis in axes]
        v = [_read(modes.eta, axis * n + j).plus(m[axis], modes.symbol[j]) for axis in axes]
        curls = [m[b].derivative(k[a]).plus(m[a].derivative(k[b]), -1) for a, b in combinations(axes, 2)]
        divergence = _Complex(0, 0)
        for axis in axes:
            divergence = divergence.plus(v[axis].derivative(k[axis]))
        for row, value in enumerate([*v, *m, *curls, divergence]):
            _write(fields, row * n + j, value)


def multiply(routine: Routine, dimension: int, points: Int, fields: Reals, products: Reals) -> None:
    """The last vector overlaps the one before it, so that none passes the end."""
    for start in routine.range(0, points, routine.width):
        j = start - (start + routine.width - points) * (start + routine.width > points).to_integer()
        *values, divergence = (fields.load(row * points + j) for row in range(field_count(dimension)))
        v, m, curls = values[:dimension], values[dimension : 2 * dimension], values[2 * dimension :]
        rest = [each * divergence for each in m]
        for (a, b), curl in zip(combinations(range(dimension), 2), curls):
            rest[a], rest[b] = rest[a] - v[b] * curl, rest[b] + v[a] * curl
        for row, value in enumerate([sum(a * b for a, b in zip(v, m)), *rest]):
            products.store(row * points + j, value)


def collect(routine: Routine, dimension: int, modes: Modes, products: Reals, stage: Stage) -> None:
    n = modes.count
    for j in routine.range(0, n):
        dot, damping = _read(products, j), stage.damping[j]
        for place in (axis * n + j for axis in range(dimension)):
            rate = _read(modes.push, place).plus(_read(products, n + place).plus(dot.derivative(modes.k[place])), -1)
            base, total = _read(stage.base, place), _read(stage.total, place)
            _write(stage.total, place, total.plus(rate, stage.weight).times(damping))
            _write(stage.ahead, place, base.plus(rate, stage.reach).times(damping))
            _write(stage.base, place, base.times(damping))
