"""The compiled substeps of the energy scheme.

Each lane holds a path, and keeps its own clock; or, for a path by itself, one piece of the circle.

A stage is two sweeps along the grid, with the last few points of everything held in registers. They invert
A = 1 - alpha^2 d^2/dx^2 on the way: its fourth-order inverse is a sum over the points behind and one over those ahead.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.memory import Memory, Variable
from pulsons.core.jit.records import Int, Real, Reals, Record
from pulsons.core.jit.routine import Routine
from pulsons.core.jit.values import INTEGER, Index, Number, Value, where
from pulsons.spde._line.stencils import COURANT, face_slope, slope, upwind_flux
from pulsons.spde._scheme import HUGE, MAX_SUBSTEPS

#: The limiter adds first-order damping where the grid's slope holds more than this times the energy carried.
_ALLOWED_EXCESS, _MOST_DAMPING = 1.2, 0.8
#: Viscosity counts as this many times nu/h of speed, which keeps explicit steps stable.
VISCOUS_SPEED = 2.5
#: Peakons reach the slope max|u|/alpha without breaking, so a front must be this much steeper.
_CERTAIN = 1.5
#: Added to the sums' sources, so that their tails never become denormal numbers, which are slow.
_FLOOR = 1e-200
#: The rows of the steady fields: eta and two derivatives, the sflt field and its slope, and the additive one.
ETA, ETA_X, ETA_XX, FORCE, FORCE_X, PUSH = range(6)
#: The slots of (u, mu) pairs in the work space: the substep's start, its running total, and two stages in turn.
START, _TOTAL, _STAGES = 0, 2, 4
#: Points beyond each end of a piece in the work space, and those that the sweeps take in.
GHOST, SWEPT = 5, 3
_SLOPE, _AHEAD, _FIELDS = 8, 9, 11


@dataclass(frozen=True)
class Terms:
    """What the equation has; the lanes, or 1; and the pieces that a path is cut into, which is 1 or the lanes."""

    lanes: int
    pieces: int
    transport: bool
    sflt: bool
    additive: bool
    viscous: bool


class Grid(Record):
    #: The points of one piece.
    points: Int
    h: Real
    alpha: Real
    viscosity: Real
    dispersion: Real
    #: K * f is this times A^-1 f.
    kernel_mass: Real
    #: A^-1 s = own s + sums (behind + ahead), where each sum holds s itself and decays by `decay` a point.
    own: Real
    sums: Real
    decay: Real
    #: decay^(j - 6), and 0 for j < 6; and 1/(1 - decay^n), which sums the laps of the circle.
    powers: Reals
    laps: Real
    #: (point, process, row, piece) for xi, sflt and additive, from the point -3 on; and the number of each.
    xi: Reals
    xi_count: Int
    sflt: Reals
    sflt_count: Int
    additive: Reals
    additive_count: Int


class Run(Record):
    dt: Real
    intervals: Int
    #: dW/dt as (interval, process, lane), and the work space as (point, row, lane).
    rates: Reals
    work: Reals
    #: For each lane: the interval that it is in, its substeps left there, their length, and its `Events`.
    interval: Reals
    left: Reals
    length: Reals
    stop: Reals
    breaking: Reals
    #: Substeps after which the call returns, to be called again.
    budget: Int


class _Window:
    """The last few values of something along a sweep, oldest first."""

    def __init__(self, steps: "_Steps", size: int) -> None:
        self.variables = [steps.variable(0.0) for _ in range(size - 1)]

    def push(self, value: Number) -> list:
        values = [*(each.get() for each in self.variables), value]
        for variable, later in zip(self.variables, values[1:]):
            variable.set(later)
        return values


class _Stage(NamedTuple):
    """Where a stage reads and writes, and what it adds to the total and to the next stage, in units of its slope."""

    source: Value
    target: Value
    sum_from: Value
    weight: Value
    reach: Value
    is_last: Value


def energy_steps(routine: Routine, terms: Terms, grid: Grid, run: Run) -> None:
    routine.builder.fused = True
    _Steps(routine, terms, grid, run).trace()


class _Steps:
    def __init__(self, routine: Routine, terms: Terms, grid: Grid, run: Run) -> None:
        self.routine, self.terms, self.grid, self.run = routine, terms, grid, run
        self.width = terms.lanes
        self.rows = work_rows(terms)
        self.square, self.per_h = grid.alpha * grid.alpha, 1.0 / grid.h

    def variable(self, initial: Number) -> Variable:
        return self.routine.variable(initial, is_vector=self.width > 1)

    def read(self, memory: Memory, index: Index = 0) -> Value:
        return memory.load(index * self.width) if self.width > 1 else memory[index]

    def write(self, memory: Memory, index: Index, value: Number) -> None:
        if self.width > 1:
            memory.store(index * self.width, value)
        else:
            memory[index] = value

    def at(self, point: Index, row: Index) -> Value:
        return self.read(self.run.work, (point + GHOST) * self.rows + row)

    def put(self, point: Index, row: Index, value: Number) -> None:
        self.write(self.run.work, (point + GHOST) * self.rows + row, value)

    def field(self, point: Value, row: int) -> Number:
        if row <= ETA_XX and not self.terms.transport:
            return -self.grid.dispersion if row == ETA else 0
        present = row <= ETA_XX or (self.terms.additive if row == PUSH else self.terms.sflt)
        return self.at(point, _FIELDS + row) if present else 0

    def neighbour(self, value: Value, pieces_on: int) -> Value:
        return value.rotated(pieces_on) if self.terms.pieces > 1 else value

    def whole(self, value: Value, combine: Callable[[Value, Value], Value]) -> Value:
        """Over all the pieces of a path."""
        return value.across(combine) if self.terms.pieces > 1 else value

    def trace(self) -> None:
        routine, run = self.routine, self.run
        with routine.repeat(run.budget) as leave_if:
            with routine.when(self._unfinished() & (self.read(run.left) <= 0)):
                self._begin_interval()
            moving = self._unfinished()
            leave_if(~moving.any())
            length = where(moving, self.read(run.length), 0.0)
            for stage in routine.range(0, 4):
                self._stage(self._plan(stage, length))
            left = where(moving, self.read(run.left) - 1.0, 0.0)
            self.write(run.left, 0, left)
            self.write(run.interval, 0, self.read(run.interval) + where(moving & (left <= 0), 1.0, 0.0))

    def _unfinished(self) -> Value:
        return (self.read(self.run.interval) < self.run.intervals.to_real()) & ~(self.read(self.run.stop) >= 0)

    def _begin_interval(self) -> None:
        """Lay out the steady fields. Lanes that begin an interval choose their substeps, and are looked at."""
        routine, grid, run, interval = self.routine, self.grid, self.run, self.read(self.run.interval)
        self._lay_fields(ops.minimum(interval.to_integer(), run.intervals - 1))
        speed, height, steepest, size = (self.variable(0.0) for _ in range(4))
        last = self.variable(self.neighbour(self.at(grid.points - 1, START), -1))
        for j in routine.range(0, grid.points):
            u, stretching = self.at(j, START), 2.0 * grid.h * ops.abs(self.field(j, ETA_X))
            forced = 4.0 * grid.kernel_mass / grid.alpha * grid.h * ops.abs(self.field(j, FORCE))
            own = ops.maximum(ops.abs(u + self.field(j, ETA)), ops.maximum(stretching, forced))
            speed.set(ops.maximum(speed.get(), own + run.dt * ops.abs(self.field(j, PUSH))))
            height.set(ops.maximum(height.get(), ops.abs(u)))
            steepest.set(ops.maximum(steepest.get(), last.get() - u))
            size.add(ops.abs(u))
            last.set(u)
        for variable in (speed, height, steepest, size):
            variable.set(self.whole(variable.get(), operator.add if variable is size else ops.maximum))
        fastest = ops.maximum(speed.get(), height.get()) + VISCOUS_SPEED * grid.viscosity * self.per_h
        needed = ops.maximum(-ops.floor(fastest * (-run.dt / (COURANT * grid.h))), 1.0)
        begins, time = self._unfinished() & (self.read(run.left) <= 0), interval * run.dt
        sound = (needed < MAX_SUBSTEPS) & (size.get() < HUGE)
        updates = [(run.left, begins, needed), (run.length, begins, run.dt / needed), (run.stop, begins & ~sound, time)]
        if not self.terms.viscous:
            # No grid can show an infinite slope. But the least slope w obeys w' <= (b^2 - w^2)/2 with b = max|u|/alpha,
            # so once it is below -b it blows up by a known time. That bound tightens as w steepens.
            w, b = steepest.get() * self.per_h, height.get() / grid.alpha
            by = time + ops.log((w + b) / (w - b)) / b
            updates.append((run.breaking, begins & (w > _CERTAIN * b) & (by < self.read(run.breaking)), by))
        for memory, when, value in updates:
            self.write(memory, 0, where(when, value, self.read(memory)))

    def _lay_fields(self, interval: Value) -> None:
        routine, grid, terms = self.routine, self.grid, self.terms
        processes = grid.xi_count + grid.sflt_count + grid.additive_count
        with routine.at_entry():
            room = (grid.xi_count + grid.sflt_count + grid.additive_count) * self.width
        rates, lane = routine.array(room), routine.lane_numbers if self.width > 1 else 0
        for process in routine.range(0, processes):
            self.write(rates, process, self.run.rates[(interval * processes + process) * self.width + lane])
        kinds: list[tuple[bool, Memory, Index, Value, tuple[int, ...]]] = [
            (terms.transport, grid.xi, 0, grid.xi_count, (ETA, ETA_X, ETA_XX)),
            (terms.sflt, grid.sflt, grid.xi_count, grid.sflt_count, (FORCE, FORCE_X)),
            (terms.additive, grid.additive, processes - grid.additive_count, grid.additive_count, (PUSH,)),
        ]
        for _, table, first, count, rows in (kind for kind in kinds if kind[0]):
            for j in routine.range(-SWEPT, grid.points + SWEPT):
                sums = [self.variable(-grid.dispersion if row == ETA else 0.0) for row in rows]
                for process in routine.range(0, count):
                    for k, total in enumerate(sums):
                        place = ((j + SWEPT) * count + process) * len(rows) + k
                        total.add(
                            self.read(rates, first + process)
                            * (self.read(table, place) if terms.pieces > 1 else table[place])
                        )
                for row, total in zip(rows, sums):
                    self.put(j, _FIELDS + row, total.get())

    def _plan(self, stage: Value, length: Value) -> _Stage:
        """Classical RK4."""
        first, last, zero = stage.equals(0), stage.equals(3), self.routine.constant(0, INTEGER)
        return _Stage(
            source=where(first, zero + START, _STAGES + 2 * ((stage + 1) & 1)),
            target=where(last, zero + START, _STAGES + 2 * (stage & 1)),
            sum_from=where(first, zero + START, zero + _TOTAL),
            weight=length * where(first | last, 1 / 6, 1 / 3),
            reach=length * where(stage.equals(2), 1.0, 0.5),
            is_last=last,
        )

    def _sources(self, j: Value, u: Value, u_x: Value, mu: Value) -> list[Number]:
        """What A^-1 turns into P and into G."""
        transport = 2.0 * self.field(j, ETA_X) * u + self.square * self.field(j, ETA_XX) * u_x
        forcing = (u - self.grid.dispersion) * self.field(j, FORCE_X) + 2.0 * self.field(j, FORCE) * u_x
        has_g = self.terms.transport or self.terms.sflt
        return [0.5 * (u * u + mu) + _FLOOR, *[transport + self.grid.kernel_mass * forcing + _FLOOR] * has_g]

    def _energy_density(self, j: Value, stage: _Stage, u: Value, u_x: Value) -> Value:
        return u * u + self.square * u_x * u_x if self.terms.viscous else self.at(j, stage.source + 1)

    def _stage(self, stage: _Stage) -> None:
        """The backward sweep sums what lies ahead within a piece, and what the piece sends on to those beyond."""
        routine, grid, count = self.routine, self.grid, 1 + (self.terms.transport or self.terms.sflt)
        for k in routine.range(0, GHOST):
            for slot in (stage.source, stage.source + 1):
                self.put(-1 - k, slot, self.neighbour(self.at(grid.points - 1 - k, slot), -1))
                self.put(grid.points + k, slot, self.neighbour(self.at(k, slot), 1))
        ahead, behind = ([self.variable(0.0) for _ in range(count)] for _ in range(2))
        window = _Window(self, 5)
        for back in range(4):
            window.push(self.at(grid.points + GHOST - 1 - back, stage.source))
        for k in routine.range(0, grid.points + 2 * SWEPT):
            j = grid.points + SWEPT - 1 - k
            values = window.push(self.at(j - 2, stage.source))
            u, u_x = values[2], slope(values[::-1]) * self.per_h
            self.put(j, _SLOPE, u_x)
            for row, source in enumerate(self._sources(j, u, u_x, self._energy_density(j, stage, u, u_x))):
                ahead[row].set(ahead[row].get() * grid.decay + source)
                behind[row].add(source * grid.powers[k])
                self.put(j, _AHEAD + row, ahead[row].get())
        for each in behind:
            each.set(self._from_all_pieces(each.get(), -1))
        self._forward(stage, behind, [self._from_all_pieces(self.at(SWEPT, _AHEAD + row), 1) for row in range(count)])

    def _from_all_pieces(self, sent: Value, direction: int) -> Value:
        total: Number = 0
        for hops in range(self.terms.pieces, 0, -1):
            total = total * self.grid.powers[self.grid.points + 2 * SWEPT] + self.neighbour(sent, direction * hops)
        return total * self.grid.laps

    def _forward(self, stage: _Stage, behind: list[Variable], from_ahead: list[Value]) -> None:
        """The lead point i completes the flux to the right of the point i - 3, which is then updated."""
        routine, grid, terms = self.routine, self.grid, self.terms
        u_run, mu_run, u_flux_run, mu_flux_run, g_run = (_Window(self, 6) for _ in range(5))
        speed_run, fluxes = _Window(self, 4), [_Window(self, 2) for _ in range(2)]
        for k in routine.range(0, grid.points + 2 * SWEPT):
            i, lap = k - SWEPT, grid.powers[grid.points + 4 * SWEPT - k]
            u, u_x = self.at(i, stage.source), self.at(i, _SLOPE)
            mu, inverted = self._energy_density(i, stage, u, u_x), []
            for row, source in enumerate(self._sources(i, u, u_x, mu)):
                behind[row].set(behind[row].get() * grid.decay + source)
                both = behind[row].get() + (self.at(i, _AHEAD + row) + from_ahead[row] * lap)
                inverted.append(grid.own * source + grid.sums * both)
            pressure, speed = inverted[0], u + self.field(i, ETA)
            us, mus, speeds = u_run.push(u), mu_run.push(mu), speed_run.push(ops.abs(speed))
            gs, fastest = g_run.push(sum(inverted[1:]) - self.field(i, PUSH)), ops.maximum(speeds[0], speeds[1])
            u_flux = upwind_flux(u_flux_run.push((speed - 0.5 * u) * u + pressure), us, fastest)
            u_flux = u_flux - (
                grid.viscosity * self.per_h * face_slope(us[1:5]) if terms.viscous else self._limiter(us, mus, fastest)
            )
            mu_flux = upwind_flux(mu_flux_run.push(speed * mu + (2.0 * pressure - u * u) * u), mus, fastest)
            (u_in, u_out), (mu_in, mu_out) = fluxes[0].push(u_flux), fluxes[1].push(mu_flux)
            with routine.when(i >= SWEPT):
                j, has_g = i - SWEPT, terms.transport or terms.sflt or terms.additive
                eta_x, g, g_x = self.field(j, ETA_X), gs[2] if has_g else 0, slope(gs[:5]) * self.per_h if has_g else 0
                self._update(j, stage, 0, (u_in - u_out) * self.per_h + eta_x * us[2] - g)
                if not terms.viscous:
                    work = us[2] * g + self.square * self.at(j, _SLOPE) * g_x
                    stretching = eta_x * (2.0 * us[2] * us[2] - mus[2])
                    self._update(j, stage, 1, (mu_in - mu_out) * self.per_h + stretching - 2.0 * work)

    def _limiter(self, us: list, mus: list, speed: Value) -> Value:
        jump = us[3] - us[2]
        seen = us[2] * us[2] + us[3] * us[3] + (2.0 * self.square * self.per_h * self.per_h) * jump * jump
        share = ops.minimum(
            ops.maximum(1.0 - _ALLOWED_EXCESS * (mus[2] + mus[3]) / (seen + _FLOOR), 0.0), _MOST_DAMPING
        )
        return 0.5 * share * speed * jump

    def _update(self, j: Value, stage: _Stage, row: int, rate: Value) -> None:
        total = self.at(j, stage.sum_from + row) + stage.weight * rate
        self.put(j, stage.target + row, where(stage.is_last, total, self.at(j, START + row) + stage.reach * rate))
        self.put(j, _TOTAL + row, total)


def work_rows(terms: Terms) -> int:
    return _FIELDS + (PUSH + 1 if terms.sflt or terms.additive else FORCE)


def inverse_of_a(alpha: float, h: float) -> dict[str, float]:
    """A^-1 is B/(B - (alpha/h)^2 delta^2) with B = (1, 10, 1)/12, whose partial fractions give these weights."""
    off = (alpha / h) ** 2 - 1 / 12 or 1e-9
    decay = 2 * off / (1 + 2 * off + math.sqrt(1 + 4 * off))
    sums = (1 + 1 / (12 * off)) * (1 - decay) / (1 + decay)
    return {"decay": decay, "sums": sums, "own": -sums - 1 / (12 * off)}
