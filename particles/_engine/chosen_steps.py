"""The compiled run with chosen steps. Each lane keeps its own clock, and takes the next path when its own ends.

A step is the longest interval of the Brownian tree that the rule allows and that starts at the path's clock. So a
finer rule, or a step that is taken back and halved, refines the same Brownian path.
"""

from collections.abc import Callable
from dataclasses import dataclass

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.routine import Routine
from pulsons.core.jit.values import INTEGER, Value, where
from pulsons.core.time.tree import Node
from pulsons.particles._engine.events import Events, Step
from pulsons.particles._engine.observing import Observed, Observer
from pulsons.particles._engine.state import Lanes, Paths, system_of
from pulsons.particles._engine.step_rule import Scales, StepRule
from pulsons.particles._engine.timing import Clocks, Marks, Noise
from pulsons.particles._forces.layout import Field
from pulsons.particles._forces.structure import Numbers, Structure
from pulsons.particles._integrators import ExplicitSplitting

#: A run has at most 2^this many ticks, so that a float64 holds any clock exactly.
TICK_BITS = 52
#: And a root at most 2^this many, so that an int64 holds it.
ROOT_BITS = 61
#: Drawing goes on until this share of the lanes can step: where a step costs about as much as a draw, and where more.
_READY_UNROLLED, _READY_LOOPED = 0.6, 0.9
#: `Walker.power` while a lane holds no interval.
_NONE = 63


@dataclass(frozen=True)
class Method:
    structure: Structure
    kinked: bool
    head_on: bool
    crowded: bool
    supplied: bool


def chosen_steps(
    routine: Routine, method: Method, numbers: Numbers, paths: Paths, clocks: Clocks, noise: Noise, marks: Marks,
    scales: Scales, observed: Observed,
) -> None:  # fmt: skip
    structure = method.structure
    # Where noise sets the error, a few pulsons can spare the last digits.
    routine.builder.fused = routine.builder.rough = (
        structure.count is not None and structure.kernel is not None and bool(structure.bundles)
    )
    system = system_of(routine, method.structure, numbers)
    lanes, observer = Lanes(system, paths), Observer(system, observed, paths.columns)
    queue = Queue(lanes, clocks, marks, observer)
    walker = Walker(queue, noise, method.supplied)
    rule = StepRule(system, scales, method.kinked, method.head_on, method.crowded)
    events = Events(lanes, bridged=True, fixed=False, head_on=method.head_on)
    integrator, per_tick, due = ExplicitSplitting(), 1.0 / marks.tick, system.layout.variable(1.0)

    with routine.repeat(marks.budget) as leave_if:
        for lane in routine.lanes_where(due.get() > 0):
            queue.serve(lane, on_new_path=walker.forget)
        leave_if(~queue.busy.any())
        now = queue.now.get()
        allowed, pace = rule(lanes.q, lanes.p, queue.pace.get())
        aligned = where(now.equals(0), 1 << TICK_BITS, now & -now)
        room = ops.maximum(ops.minimum(aligned, queue.limit.get() - now), 1).to_real()
        power = ops.exponent_of(ops.minimum(room, ops.maximum(allowed * per_tick, 1.0)))
        power = ops.minimum(power, walker.ceiling.get())
        time, dt, later = now.to_real() * marks.tick, ops.power_of_two(power) * marks.tick, now + (1 << power)
        wanted = queue.busy & lanes.running & (later <= queue.pause.get())
        taken = walker.prepare(power, wanted)

        q, p = integrator.begin(system, lanes.q, lanes.p, dt, walker.increment)
        strayed = taken & rule.strayed(lanes.q, lanes.p, q, dt) & (power > 0)
        walker.take_back(strayed)
        q, p = integrator.finish(system, q, p, dt)
        system.solved.set(allowed * per_tick >= 1)  # a path that needs less than a tick has blown up
        moved = events.settle(Step(q, p, time, dt, taken & ~strayed))
        queue.now.set(later, when=moved)
        queue.pace.set(pace, when=moved)
        queue.steps.add(moved.to_integer())
        walker.move_on(moved)
        due.set(where(queue.busy & (~wanted | queue.now.get().equals(queue.pause.get())), 1.0, 0.0))

    with routine.when(~queue.busy.any()):
        for mark in routine.range(marks.first, marks.stop):
            observer.observe(mark - marks.first, mark)
    for lane in routine.lanes_where(queue.busy):  # the budget is spent
        lanes.store(lane)


class Queue:
    """Hands the paths to the lanes, and takes their snapshots at the marks."""

    def __init__(self, lanes: Lanes, clocks: Clocks, marks: Marks, observer: Observer) -> None:
        self.lanes, self.clocks, self.marks, self.observer = lanes, clocks, marks, observer
        self.routine, layout = lanes.system.routine, lanes.system.layout
        self.now, self.mark, self.steps, self.pace = map(
            lanes.hold, (clocks.now, clocks.mark, clocks.steps, clocks.pace)
        )
        self.pause, self.limit, self.occupied = (layout.variable(0, INTEGER) for _ in range(3))
        self.next_column = self.routine.variable(0, INTEGER)
        for lane in self.routine.range(0, layout.group):  # a lane that is never used still holds sound numbers
            lanes.load(lane, self.next_column.get())

    @property
    def busy(self) -> Value:
        return self.occupied.get() > 0

    def serve(self, lane: Value, on_new_path: Callable[[Value], None]) -> None:
        """For a lane that is empty or has reached its mark."""
        routine, lanes, marks, clocks = self.routine, self.lanes, self.marks, self.clocks
        with routine.when(self.occupied.lanes[lane] > 0):
            slot = self.mark.lanes[lane] - marks.first
            self.observer.snap(lanes, lane, slot)
            clocks.seen[slot * lanes.columns + lanes.column.lanes[lane]] = self.now.lanes[lane]
            self.mark.lanes[lane] += 1
            with routine.when(self.mark.lanes[lane] >= marks.stop):
                lanes.store(lane)
                self.occupied.lanes[lane] = 0
        with routine.repeat() as leave_if:
            column = self.next_column.get()
            leave_if((self.occupied.lanes[lane] > 0) | (column >= lanes.columns))
            self.next_column.add(1)
            with routine.when(clocks.mark[column] < marks.stop):
                lanes.load(lane, column)
                self.occupied.lanes[lane] = 1
                on_new_path(lane)
        with routine.when(self.occupied.lanes[lane] > 0):
            mark, until = self.mark.lanes[lane], clocks.until[lanes.column.lanes[lane]]
            self.pause.lanes[lane] = ops.minimum(marks.pauses[mark], until)
            self.limit.lanes[lane] = ops.minimum(marks.limits[mark], until)


class Walker:
    """Walks the Brownian tree. Each lane holds an interval of 2^power ticks about its clock, and W's increment on it.

    Halving an interval leaves its right half on a stack, with a slot for each power, until the clock gets there.
    A step longer than a root adds up roots.
    """

    def __init__(self, queue: Queue, noise: Noise, supplied: bool) -> None:
        self.queue, self.noise, self.supplied, self.system = queue, noise, supplied, queue.lanes.system
        self.layout, self.root_power = self.system.layout, queue.marks.root_power
        self.increment = self.layout.array(1, self.system.processes)
        self.stack = self.layout.array(1, self.system.processes, slots=_NONE + 1)
        self.power, self.roots = self.layout.variable(_NONE, INTEGER), self.layout.variable(0, INTEGER)
        #: The greatest power that the next step may have, after one was taken back.
        self.ceiling = self.layout.variable(_NONE, INTEGER)

    def forget(self, lane: Value) -> None:
        self.power.lanes[lane], self.roots.lanes[lane], self.ceiling.lanes[lane] = _NONE, 0, _NONE

    def take_back(self, strayed: Value) -> None:
        """A sum of roots cannot be halved, so it is added up again."""
        power = self.power.get()
        self.ceiling.set(power - 1, when=strayed)
        self.power.set(_NONE, when=strayed & (power > self.root_power))

    def prepare(self, power: Value, wanted: Value) -> Value:
        """Draw towards a step of 2^power ticks, where it is wanted. Return the lanes that have got there."""
        if not self.system.structure.bundles:
            return wanted
        share = _READY_UNROLLED if self.layout.unrolled else _READY_LOOPED
        with self.system.routine.repeat() as leave_if:
            drawing = wanted & (self.power.get() > power)
            leave_if(drawing.count().to_real() <= (1 - share) * wanted.count().to_real())
            self._draw(power, drawing)
        return wanted & (self.power.get() <= power)

    def move_on(self, moved: Value) -> None:
        """After a step, the clock is at the start of a right half, or of a root."""
        if not self.system.structure.bundles:
            return
        now = self.queue.now.get()
        power = ops.exponent_of(((now & -now) | now.equals(0).to_integer()).to_real())
        self.ceiling.set(_NONE, when=moved)
        self.increment.assign(self.stack.slot(power), when=moved)
        self.power.set(where(power < self.root_power, power, _NONE), when=moved)

    def _draw(self, wanted_power: Value, drawing: Value) -> None:
        """One pair of normals for each lane and process: it halves the lane's interval, or adds one or two roots."""
        now, power, roots, root_power = self.queue.now.get(), self.power.get(), self.roots.get(), self.root_power
        adding = power.equals(_NONE)
        top_power = ops.maximum(wanted_power, root_power)
        missing = (1 << (top_power - root_power)) - roots
        node = where(adding, (now >> root_power) + roots, now >> power)
        halvings = where(adding, 0, root_power - power)
        top_level = ops.maximum(self.noise.depth, 0) if self.supplied else 0
        level, is_even = where(adding, 0, top_level + halvings + 1), (node & 1).equals(0)
        both = is_even & (missing > 1) & (not self.supplied)
        sd = (
            self.noise.tree.root_sd
            * ops.power_of_two(-(halvings >> 1))
            * where((halvings & 1).equals(0), 1.0, 0.5**0.5)
        )
        goes_right = ((now >> (power - 1)) & 1).equals(1)
        right_halves = self.stack.slot(where(drawing & ~adding, power - 1, _NONE))

        given = self._given(where(drawing & adding, node, self.noise.first_given))
        for place in self.layout.blocks(self.system.processes):
            even, odd = self.noise.streams(self.layout, self.queue.lanes.number.get(), place).normals(level, node)
            normal, held = where(is_even, even, odd), self.increment.first(place)
            left, right = Node(level, node, held, sd).halves(normal)
            added = given.first(place) if self.supplied else sd * (normal + where(both, odd, 0.0))
            total = where(roots.equals(0), 0.0, held) + added
            self.increment.write(place, [where(drawing, where(adding, total, where(goes_right, right, left)), held)])
            right_halves.write(place, [right])
        count = both.to_integer() + 1
        complete = count >= missing
        self.roots.set(where(complete, 0, roots + count), when=drawing & adding)
        self.power.set(where(adding, where(complete, top_power, power), power - 1), when=drawing)

    def _given(self, step: Value) -> Field:
        given = self.layout.array(1, self.system.processes)
        if self.supplied:
            self.noise.read_given(given, self.queue.lanes.number.get(), step)
        return given
