"""Snapshots of a batch at saved times, and what is kept of them: moments, and the sample paths."""

import operator

from pulsons.core.jit.memory import Memory
from pulsons.core.jit.records import Int, Ints, Reals, Record
from pulsons.core.jit.values import Index, Number, Value, where
from pulsons.particles._engine.state import RUNNING, Lanes, Table
from pulsons.particles._forces.layout import Field
from pulsons.particles._forces.system import System

#: A mean's count, its value, and the sum of squared deviations from it.
MOMENTS = 3


class Observed(Record):
    """A snapshot's rows are q, p, H, total momentum and the status."""

    #: (slot, row, column). The driver fills the slots with saved times in turn.
    snapshots: Reals
    #: (time, row, moment) over running paths, without the status; and the same over mirrored pairs, if `mirrored`.
    moments: Reals
    pair_moments: Reals
    mirrored: Int
    #: (time, row, sample), for the columns in `sampled`.
    samples: Reals
    sampled: Ints
    sample_count: Int


class Observer:
    def __init__(self, system: System, observed: Observed, columns: Value) -> None:
        self.system, self.layout, self.observed, self.columns = system, system.layout, observed, columns
        self.size = system.layout.particles.count * system.dimension
        self.energy_row, self.status_row = 2 * self.size, 2 * self.size + 1 + system.dimension
        self.rows = self.status_row + 1

    def start_of(self, slot: Index, row: Index) -> Index:
        return (slot * self.rows + row) * self.columns

    def tables(self, slot: Index) -> list[Table]:
        """q and p in one slot."""
        memory, dimension = self.observed.snapshots, self.system.dimension
        return [Table(self.system, memory, self.columns, dimension, self.start_of(slot, r)) for r in (0, self.size)]

    def snap(self, lanes: Lanes, lane: Value, slot: Index) -> None:
        column = lanes.column.lanes[lane]
        for table, array in zip(self.tables(slot), (lanes.q, lanes.p)):
            table.write_lane(column, array, lane)
        self.observed.snapshots[self.start_of(slot, self.status_row) + column] = lanes.status.lanes[lane]

    def snap_group(self, column: Value, slot: Value, q: Field, p: Field, status: Value) -> None:
        for table, field in zip(self.tables(slot), (q, p)):
            table.write_group(column, field, self.layout.particles.count)
        self.write(slot, self.status_row, column, status)

    def write(self, slot: Index, row: Index, column: Value, value: Number) -> None:
        self.layout.write_paths(self.observed.snapshots, self.start_of(slot, row) + column, value)

    def observe(self, slot: Value, time: Value) -> None:
        """Complete a full slot, and keep its moments and samples as those of saved time number `time`."""
        routine, observed = self.system.routine, self.observed
        for column in routine.range(0, self.columns, self.layout.group):
            q, p = (table.read_group(column, self.layout.array(table.components)) for table in self.tables(slot))
            self.write(slot, self.energy_row, column, self.system.energy(q, p))
            for axis in range(self.system.dimension):
                momentum = self.layout.total(lambda place, axis=axis, p=p: p.at(place)[axis])  # type: ignore[misc]
                self.write(slot, self.energy_row + 1 + axis, column, momentum)
        for row in routine.range(0, self.rows):
            for sample in routine.range(0, observed.sample_count):
                value = observed.snapshots[self.start_of(slot, row) + observed.sampled[sample]]
                observed.samples[(time * self.rows + row) * observed.sample_count + sample] = value
        for row in routine.range(0, self.status_row):
            place = (time * self.status_row + row) * MOMENTS
            self._moments(slot, row, observed.moments, place, mirrored=False)
            with routine.when(observed.mirrored > 0):
                self._moments(slot, row, observed.pair_moments, place, mirrored=True)

    def _moments(self, slot: Value, row: Value, out: Memory, place: Value, mirrored: bool) -> None:
        """Two passes. Mirrored pairs are few enough to be taken one at a time."""
        routine, snapshots = self.system.routine, self.observed.snapshots
        values, statuses = self.start_of(slot, row), self.start_of(slot, self.status_row)
        step, in_lanes = (2, False) if mirrored else (self.layout.group, self.layout.paths_in_lanes)

        def entry(column: Value) -> tuple[Value, Value]:
            if mirrored:
                running = [snapshots[statuses + column + k].equals(RUNNING) for k in (0, 1)]
                return 0.5 * (snapshots[values + column] + snapshots[values + column + 1]), running[0] & running[1]
            read = self.layout.read_paths
            return read(snapshots, values + column), read(snapshots, statuses + column).equals(RUNNING)

        counts, sums, squares = (routine.variable(0.0, is_vector=in_lanes) for _ in range(MOMENTS))
        for column in routine.range(0, self.columns - (step - 1), step):
            value, counted = entry(column)
            counts.add(where(counted, 1.0, 0.0))
            sums.add(where(counted, value, 0.0))
        count = counts.get().across(operator.add)
        mean = sums.get().across(operator.add) / where(count > 0, count, 1.0)
        for column in routine.range(0, self.columns - (step - 1), step):
            value, counted = entry(column)
            squares.add(where(counted, (value - mean) * (value - mean), 0.0))
        for k, moment in enumerate((count, mean, squares.get().across(operator.add))):
            out[place + k] = moment
