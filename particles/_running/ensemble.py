"""Share an ensemble's batches out, and put their results together."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pulsons.core.moments import merged
from pulsons.core.parallel.memory import require_memory
from pulsons.core.parallel.sharing import Tick, batches, in_order
from pulsons.core.store.checkpoint import Arrays, Checkpoint
from pulsons.particles._engine.events import ROUND_OFF
from pulsons.particles._engine.state import RUNNING
from pulsons.particles._forces.structure import LOOPED_WIDTH, fits_newton
from pulsons.particles._running.batch import ChosenSteps, FixedSteps, Job
from pulsons.particles._running.order import has_order
from pulsons.particles._running.start import Start

#: Coordinates in a batch, and the fewest paths in one of a few pulsons. More spread Python's overhead and keep the
#: lanes full for longer; fewer stay in the processor's cache and share out better.
_BATCH, _SMALLEST = 16_384, 512
#: With more coordinates than this, one path is work enough for a batch.
_ALONE = 512
#: Sample paths of a few pulsons are run again and kept at up to this many steps.
_SAMPLE_POINTS = 5000


@dataclass
class Gathered:
    """The first `paths` paths of an ensemble, in `batches` batches. `each` has arrays with a path in each column."""

    batches: int = 0
    paths: int = 0
    each: Arrays = field(default_factory=dict)
    moments: np.ndarray = field(default_factory=lambda: np.empty(0))
    pair_moments: np.ndarray = field(default_factory=lambda: np.empty(0))
    samples: list[np.ndarray] = field(default_factory=list)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.each[name][..., : self.paths]

    def add(self, part: Arrays, room: int) -> None:
        self.samples = [*self.samples, part.pop("samples")]
        self.moments = merged(self.moments if self.batches else None, part.pop("moments"))
        self.pair_moments = merged(self.pair_moments if self.batches else None, part.pop("pair_moments"))
        stop = self.paths + part["status"].size
        for name, values in part.items():
            if name not in self.each:
                self.each[name] = np.empty((*values.shape[:-1], room), values.dtype)
            self.each[name][..., self.paths : stop] = values
        self.batches, self.paths = self.batches + 1, stop


@dataclass(frozen=True)
class Ensemble:
    """A run whose settings are all resolved. `samples` are the paths that are kept whole."""

    start: Start
    steps: FixedSteps | ChosenSteps
    times: np.ndarray
    paths: int
    samples: np.ndarray
    threads: int
    checkpoint: str | Path | None

    @property
    def job(self) -> Job:
        start = self.start
        return Job(start.model, start.noise, self.steps, start.time, self.times, start.opposed)

    @property
    def batches(self) -> list[range]:
        model = self.start.model
        size = max(model.q.size, model.processes)
        smallest = (
            _SMALLEST if fits_newton(model) else LOOPED_WIDTH if size <= _ALONE else 1 + self.start.noise.antithetic
        )
        return batches(self.paths, smallest, max(_BATCH // size, smallest))

    def run(self, done: Gathered | None = None, paths: int | None = None) -> Gathered:
        """Go on from the batches that are `done`, until there are this many paths or all."""
        gathered, parts, job, start = replace(done or Gathered()), self.batches, self.job, self.start
        rows = 2 * start.model.q.size + 6
        kept = 4 * self.paths + self.times.size * (15 + 2 * self.samples.size)
        require_memory(8 * rows * kept, "use fewer paths, pulsons, samples or saved times")
        deciding = [start.model.to_dict(), start.noise.identity, repr(self.steps), self.times, self.paths, self.samples]
        store = Checkpoint(self.checkpoint, *deciding, start.own, start.earlier and start.earlier.arrays(), start.time)
        todo = [part for part in parts[gathered.batches :] if part.start < (paths or self.paths)]

        def task(index: int, tick: Tick) -> Arrays:
            return store.arrays(todo[index].start, lambda: self._run_batch(job, todo[index], tick))

        for part in in_order(task, len(todo), "paths", self.threads, later=len(parts) - gathered.batches - len(todo)):
            gathered.add(part, self.paths)
        return gathered

    def whole_samples(self, gathered: Gathered) -> tuple[np.ndarray, np.ndarray]:
        """The sample paths' snapshots, and their times."""
        times = self.sample_times()
        if times.size == self.times.size:
            return np.concatenate(gathered.samples, axis=-1), times
        return self.job.trace(self.start.state(self.samples), times), times

    def sample_times(self) -> np.ndarray:
        model, dt = self.start.model, self.start.noise.dt
        if not (self.samples.size and fits_newton(model)):
            return self.times
        steps = np.arange(0, self.times[-1] / dt, math.ceil(self.times[-1] / dt / _SAMPLE_POINTS - 1e-9))
        nearest = np.rint(self.times / dt)
        times = np.union1d(dt * steps[~np.isin(steps, nearest) & (dt * steps >= self.start.time)], self.times)
        require_memory(200 * times.size * self.samples.size * (model.q.size + 1), "keep fewer samples")
        return times

    def _run_batch(self, job: Job, paths: range, tick: Tick) -> Arrays:
        numbers = np.arange(paths.start, paths.stop)
        sampled = self.samples[(self.samples >= paths.start) & (self.samples < paths.stop)] - paths.start
        state, moments, pair_moments, samples = job.run(self.start.state(numbers), sampled, tick)
        part = state.arrays() | {"moments": moments, "pair_moments": pair_moments, "samples": samples}
        del part["number"]
        if not has_order(job.model):
            return {name: values for name, values in part.items() if name not in ("first_crossing", "pair", "odds")}
        swapped = self.start.order(numbers).gaps(state.q) < -ROUND_OFF * abs(state.q).max(axis=0)
        return part | {"crossed": swapped.any(axis=0) & (state.status == RUNNING)}
