"""The moments of a batch's snapshots, compiled: in NumPy they would cost more than a leapt path does."""

import numpy as np

from pulsons.core.jit.compiler import Int, Reals, compiled
from pulsons.core.jit.tracing import WIDTH, Routine, Value, where
from pulsons.particles._engine.events import RUNNING


def snapshot_moments(snapshots: np.ndarray) -> np.ndarray:
    """`core.moments.moments` of (save, row, path) over running paths. The last row is the status."""
    saves, rows, paths = snapshots.shape
    out = np.empty((3, saves, rows - 1))
    compiled(_two_passes)(snapshots, saves, rows, paths, out)
    return out


def _two_passes(routine: Routine, _: None, snapshots: Reals, saves: Int, rows: Int, paths: Int, out: Reals) -> None:
    def across_lanes(vector: Value) -> Value:
        lanes = routine.variables([vector]).memory
        return sum((lanes[lane] for lane in range(1, WIDTH)), lanes[0])

    with routine.loop(saves) as save, routine.loop(rows - 1) as r:
        values, status = (save * rows + r) * paths, (save * rows + rows - 1) * paths
        sums, squares = routine.variables([0.0, 0.0]), routine.variables([0.0])
        with routine.loop(paths, WIDTH) as column:
            counted, (count, total) = snapshots.load(status + column).equals(RUNNING), sums.get()
            sums.set([count + where(counted, 1.0, 0.0), total + where(counted, snapshots.load(values + column), 0.0)])
        count, total = map(across_lanes, sums.get())
        mean = total / where(count > 0, count, 1.0)
        with routine.loop(paths, WIDTH) as column:
            deviation = where(
                snapshots.load(status + column).equals(RUNNING), snapshots.load(values + column) - mean, 0.0
            )
            squares.set([squares.get()[0] + deviation * deviation])
        for k, value in enumerate((count, mean, across_lanes(squares.get()[0]))):
            out[(k * saves + save) * (rows - 1) + r] = value
