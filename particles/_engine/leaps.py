"""Leaps: free flight across a whole stretch, for paths whose pulsons stay out of each other's reach."""

from dataclasses import dataclass

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.values import TRUTH, Value, row, where
from pulsons.core.time.tree import Node
from pulsons.particles._engine.observing import Observer
from pulsons.particles._engine.state import RUNNING, Paths, Table
from pulsons.particles._engine.timing import Noise, Span, Stretch
from pulsons.particles._forces.layout import Field, Place
from pulsons.particles._forces.system import System

#: A pair is leapt only if its Brownian bridge comes within reach with a chance below exp(-this), or 1e-14.
#: A larger value is safer, and steps more paths.
SAFETY = 32.3
#: With more saved times than this in a stretch, finding W at each costs more than stepping.
MOST_SAVES = 8


@dataclass(frozen=True)
class Leaps:
    """For a few pulsons on a line or a circle, under additive noise in q, with a path in each lane."""

    system: System
    paths: Paths
    noise: Noise
    span: Span
    observer: Observer
    lag: float

    def attempt(self, column: Value, stretch: Stretch) -> Value:
        """Leap the free paths of a group, and return which they are. All of the group get their snapshots."""
        system, layout, paths, noise = self.system, self.system.layout, self.paths, self.noise
        q_table, p_table, last_table = (
            Table(system, each, paths.columns, 1) for each in (paths.q, paths.p, noise.last)
        )
        q, p = system.kept(q_table.group(column)), system.kept(p_table.group(column))
        across = layout.array(1, system.processes)
        for place in layout.blocks(system.processes):
            across.write(place, [self._whole(column, stretch, place).increment])
        velocity = p * system.kernel(row([system.routine.constant(0.0)]))[0]
        # The lagging part of the last increment is taken now, and the next step then finds none left.
        start = system.kept(q + self._shift(q, p, last_table.group(column) * self.lag)) if self.lag else q
        duration = (stretch.stop - stretch.start).to_real() * self.span.dt
        end = system.kept(start + velocity * duration + self._shift(q, p, across))
        status = layout.read_paths(paths.status, column)
        free = status.equals(RUNNING) & self._stay_apart(start, end, p, velocity, duration)

        for slot in system.routine.range(0, stretch.saves):
            step = self.span.saves[stretch.first_save + slot]
            elapsed = (step - stretch.start).to_real() * self.span.dt
            there = start + velocity * elapsed + self._shift(q, p, self._felt(column, stretch, across, step))
            self.observer.snap_group(column, slot, _either(free, there, q), p, status)
        q_table.write_group(column, _either(free, end, q), layout.count)
        if self.lag:
            left = last_table.group(column)
            last_table.write_group(column, _either(free, left * 0, left), system.processes.count)
        return free

    def _shift(self, q: Field, p: Field, dw: Field) -> Field:
        return self.system.field(q, p, 0, dw)[0]

    def _whole(self, column: Value, stretch: Stretch, place: Place) -> Node:
        streams = self.noise.streams(self.system.layout, self.paths.number.load(column), place)
        return streams.node(self.noise.depth - self.noise.levels, stretch.first >> self.noise.levels)

    def _felt(self, column: Value, stretch: Stretch, across: Field, step: Value) -> Field:
        """The part of W's increment since the stretch's start that has reached q after `step`."""
        layout, noise = self.system.layout, self.noise
        felt, sd = layout.array(1, self.system.processes), ops.sqrt((1 << noise.levels).to_real() * self.span.dt)
        for place in layout.blocks(self.system.processes):
            whole = Node(noise.depth - noise.levels, stretch.first >> noise.levels, across.first(place), sd)
            streams = noise.streams(layout, self.paths.number.load(column), place)
            latest, earlier = streams.descend(whole, noise.depth, step - 1)
            felt.write(place, [earlier + latest.increment * (1 - self.lag)])
        return felt

    def _stay_apart(self, start: Field, end: Field, p: Field, velocity: Field, duration: Value) -> Value:
        system, length = self.system, self.system.length
        apart = system.layout.variable(True, TRUTH)
        for a, b in system.layout.pairs():
            r0, r1 = start.first(b) - start.first(a), end.first(b) - end.first(a)
            margin = system.numbers.reach + self.span.dt * ops.abs(velocity.first(b) - velocity.first(a))
            needed = 0.5 * SAFETY * duration * system.gap_variance(start, p, (a, b), r0)
            if length is None:
                sides = [(ops.abs(r0), where(r0 < 0, -r1, r1))]
            else:
                image = length * ops.floor(r0 / length)
                sides = [(r0 - image, r1 - image), (image + length - r0, image + length - r1)]
            for before, after in sides:
                apart.set(apart.get() & (before > margin) & ((before - margin) * (after - margin) > needed))
        return apart.get()


def _either(condition: Value, yes: Field, no: Field) -> Field:
    return Field(lambda place: row([where(condition, yes.first(place), no.first(place))]))
