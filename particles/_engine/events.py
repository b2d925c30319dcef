"""What may happen in a step: a first crossing, a head-on collision, or a failure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.memory import Variable
from pulsons.core.jit.values import TRUTH, Index, Number, Value, row, where
from pulsons.particles._engine.state import COLLIDED, UNSOLVED, Lanes
from pulsons.particles._forces.layout import Field, Place, norm
from pulsons.particles._forces.sorting import along_line

#: A head-on pair closer than this many alphas has collided.
CONTACT = 1e-5
#: Pulsons that merge into one peak come within this share of |q|. Swaps at that size are not crossings.
ROUND_OFF = 1e-12
#: A step that fails with a head-on pair within this many times CONTACT has failed because of their collision.
_NEAR = 1e4
#: A fixed step cannot follow a head-on pair whose gap it would change by this share of itself.
_TOO_FAST = 0.5
#: Among many pulsons, momenta below this share of the largest are sampling noise, and do not make a collision.
_SIGNIFICANT = 1e-4
#: A bridge is not tested where its chance of touching zero, exp(-2 r0 r1/variance), is below exp(-2 * this).
_REMOTE = 19.0
#: A state this large has blown up.
_HUGE = 1e150


@dataclass(frozen=True)
class Step:
    """From the lanes' state at `time` to (q, p), dt later, on the paths where it was `taken`."""

    q: Field
    p: Field
    time: Value
    dt: Value
    taken: Value


class _Gap(NamedTuple):
    a: Place
    b: Place
    #: From a to b at the step's start, and its size then and at the end, where it is negative if they have swapped.
    signed: Value
    before: Value
    after: Value


class _Bridge(NamedTuple):
    """A gap's size at a step's start, the sum of its sizes at both ends, and its noise's variance over the step."""

    before: Variable
    length: Variable
    variance: Variable


@dataclass(frozen=True)
class Events:
    """`bridged`: look for touches between steps too. `fixed`: the step does not shrink towards a collision.

    `head_on`: momenta may oppose each other.
    """

    lanes: Lanes
    bridged: bool
    fixed: bool
    head_on: bool = True

    def settle(self, step: Step) -> Value:
        """Move the lanes on, or stop them at their last good state. Return which have moved."""
        lanes, system = self.lanes, self.lanes.system
        size = system.layout.total(lambda place: sum(map(ops.abs, [*step.q.at(place), *step.p.at(place)])))
        solved = step.taken & system.solved.get() & (size < _HUGE)
        good = solved & ~self._collided(step.q, step.p, step.dt, CONTACT)
        self.stop(step.taken & ~good, step.time, step.dt, collided=solved)
        if system.structure.has_order:
            with system.routine.when(good & (lanes.odds.get() >= 1)):
                self._watch_crossings(step, good)
        lanes.q.assign(step.q, when=good)
        lanes.p.assign(step.p, when=good)
        return good

    def stop(self, ended: Value, time: Value, dt: Value, collided: Value | bool = False) -> None:
        lanes = self.lanes
        with lanes.system.routine.when(ended):
            colliding = collided | self._collided(lanes.q, lanes.p, dt, _NEAR * CONTACT)
            lanes.status.set(where(colliding, COLLIDED, UNSOLVED), when=ended)
            lanes.stop_time.set(time, when=ended)

    def _collided(self, q: Field, p: Field, dt: Value, contact: float) -> Value:
        """Opposite momenta that touch, or that blow up faster than a fixed step can follow."""
        system, structure = self.lanes.system, self.lanes.system.structure
        found, touch = system.routine.variable(False, TRUTH, is_vector=True), contact * system.numbers.alpha
        for a, b, (qs, ps) in self._opponents(q, p) if self.head_on and structure.kernel is not None else ():
            opposite = ((ps.at(a) * ps.at(b)).sum() < 0) & system.layout.acts(a)
            with system.routine.when(opposite):
                gap = row(system.gap(qs, a, b))
                hit = norm(gap) < touch
                if self.fixed:
                    hit = hit | (dt * norm(ps.at(a) - ps.at(b)) * norm(system.kernel(gap)[1]) >= _TOO_FAST)
                elif structure.dimension == 1:  # noise in the gap carries a pair through with finite momenta
                    hit = hit & (dt * system.gap_variance(qs, ps, (a, b), gap[0]) < touch * touch)
                found.set(found.get() | (opposite & hit))
        return found.get() if structure.paths_in_lanes else found.get().any()

    def _opponents(self, q: Field, p: Field) -> Iterator[tuple[Place, Place, tuple[Field, Field]]]:
        """The pairs that might collide, with the q and p that their places refer to."""
        system, layout = self.lanes.system, self.lanes.system.layout
        if system.structure.few:
            for a, b in layout.pairs():
                yield a, b, (q, p)
        elif system.structure.dimension > 1:
            arranged = system.pairs.arranged(q, p)
            for a in layout.blocks():
                for b in system.pairs.partners(a):
                    yield a, b, arranged
        else:
            right, left = layout.largest_of(lambda place: [p.first(place), -p.first(place)], 2)
            least = _SIGNIFICANT * ops.maximum(right, left)
            with system.routine.when((right > least) & (left > least)):
                for a, b in self._significant_neighbours(q, p, least):
                    yield a, b, (q, p)

    def _significant_neighbours(self, q: Field, p: Field, least: Value) -> Iterator[tuple[Place, Place]]:
        """Each pulson and the last before it. One with too little momentum is paired with itself, and passed over."""
        system, order = self.lanes.system, self.lanes.system.order
        assert order is not None
        order.sort(along_line(q, system.length))
        last = system.layout.variable(-1, order.labels.memory.element)
        for _lap in system.routine.range(0, 2 if system.length is not None else 1):
            for rank in system.layout.singles():
                here = order.particle(rank)
                counts = ops.abs(p.first(here)) > least
                yield Place(where(counts & (last.get() >= 0), last.get(), here.index)), here
                last.set(here.index, when=counts)

    def _gaps(self, new_q: Field) -> Iterator[_Gap]:
        """Among many pulsons only neighbours count: no other pair can be the first to cross."""
        system, q, layout = self.lanes.system, self.lanes.q, self.lanes.system.layout
        moved = new_q - q
        if system.structure.few:
            for a, b in layout.pairs():
                (gap,) = system.gap(q, a, b)
                after = gap + (moved.first(b) - moved.first(a))
                yield _Gap(a, b, gap, ops.abs(gap), where(gap < 0, -after, after))
            return
        order, ranked = system.order, layout.array(1)
        assert order is not None
        order.sort(along_line(q, system.length))
        order.gather(moved, ranked)
        slack = ROUND_OFF * layout.largest(lambda place: ops.abs(q.first(place)))
        for rank in system.routine.range(0 if system.length is not None else 1, layout.count):
            closes = rank.equals(0)  # the pair that closes the circle
            left, right = Place(where(closes, layout.count, rank) - 1), Place(rank)
            gap = order.keys.first(right) - order.keys.first(left)
            gap = gap if system.length is None else gap + where(closes, system.length, 0.0)
            after = gap + slack + (ranked.first(right) - ranked.first(left))
            yield _Gap(order.particle(left), order.particle(right), gap, gap + slack, after)

    def _watch_crossings(self, step: Step, good: Value) -> None:
        """Each step multiplies the odds by its chance of no touch, so one random number serves a whole path.

        The pair to report has the lowest rank: the earliest sure crossing, or else the likeliest touch.
        """
        lanes, system = self.lanes, self.lanes.system
        waiting = good & (lanes.odds.get() >= 1)
        best_rank, best_pair = system.layout.variable(math.inf), system.layout.variable(0.0)
        best = _Bridge(*(system.layout.variable(0.0) for _ in _Bridge._fields))
        for gap in self._gaps(step.q):
            variance = (
                step.dt * system.gap_variance(lanes.q, lanes.p, (gap.a, gap.b), gap.signed) if self.bridged else 0
            )
            close = waiting & (gap.before * gap.after <= _REMOTE * variance)
            with system.routine.when(close):
                crossed, beyond = gap.after <= 0, ops.abs(gap.after)
                touched: Number = 0.0
                if isinstance(variance, Value) and not (self.fixed or system.structure.additive):
                    # Screened noise is weaker on the way to contact than at it, and a long step must not feel it.
                    midway = system.gap_variance(lanes.q, lanes.p, (gap.a, gap.b), 0.5 * gap.signed)
                    variance = ops.minimum(variance, step.dt * midway)
                if isinstance(variance, Value):
                    touched = ops.exp(-2.0 * gap.before * beyond / (variance + 1e-100))
                chance, length = where(crossed, 1.0, touched), gap.before + beyond + 1e-300
                lanes.odds.set(lanes.odds.get() * (1.0 - chance), when=close)
                better: Value | bool = True
                if system.structure.count != 2:
                    rank = where(crossed, gap.before / length, 3.0 - chance)
                    better = close & (rank < best_rank.get())
                    best_rank.set(rank, when=better)
                for variable, value in zip((*best, best_pair), (gap.before, length, variance, self._code(gap))):
                    variable.set(value, when=better)
        met = waiting & (lanes.odds.get() < 1)
        with system.routine.when(met):
            lanes.first_crossing.set(step.time + step.dt * self._share(best), when=met)
            lanes.pair.set(best_pair.get(), when=met)

    def _share(self, bridge: _Bridge) -> Number:
        """When in the step the touch came. Fixed steps interpolate linearly.

        A bridge touches earlier than that on average, by the factor sqrt(pi) z erfcx(z), where
        z = length/sqrt(2 variance). Chosen steps take a simpler form of it that is good to a few per cent.
        """
        if not self.bridged:
            return 1.0
        before, length, variance = (each.get() for each in bridge)
        return before / length if self.fixed else 2.0 * before / (length + ops.sqrt(length * length + 3.1 * variance))

    def _code(self, gap: _Gap) -> Number:
        a, b, count = gap.a.index, gap.b.index, self.lanes.system.layout.count
        code: Index = ops.minimum(a, b) * count + ops.maximum(a, b)
        return code.to_real() if isinstance(code, Value) else code
