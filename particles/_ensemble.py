"""Choose an engine, share the batches out, and put their results together."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pulsons.core.model.model import Model
from pulsons.core.moments import merged
from pulsons.core.parallel import mpi
from pulsons.core.parallel.memory import require_memory
from pulsons.core.parallel.sharing import Tick, batches, in_order
from pulsons.core.store.checkpoint import Arrays, Checkpoint
from pulsons.core.time.brownian import Brownian, SuppliedIncrements
from pulsons.core.time.grid import TimeGrid
from pulsons.particles._engine.arrays import ArrayStepper
from pulsons.particles._engine.batch import Job
from pulsons.particles._engine.lanes import MAX_FREEDOM, MAX_PROCESSES, LaneStepper
from pulsons.particles._integrators import INTEGRATORS
from pulsons.particles._settings import Settings

#: Numbers of one kind in a batch. More spread Python's overhead; fewer stay in the processor's cache.
_BATCH = 8192
#: Sample paths of a few pulsons are run again and kept at up to this many steps.
_SAMPLE_POINTS = 5000


def fits_lanes(model: Model) -> bool:
    return model.q.size <= MAX_FREEDOM and model.processes <= MAX_PROCESSES


@dataclass(frozen=True)
class Ensemble:
    """A run whose settings are all resolved."""

    model: Model
    settings: Settings
    grid: TimeGrid
    noise: Brownian
    paths: int
    starts: np.ndarray | None
    samples: np.ndarray

    def halved(self) -> "Ensemble":
        """The same Brownian paths at half the step, saved at the end alone."""
        grid, noise = self.grid, self.noise
        finer = TimeGrid(grid.dt / 2, 2 * grid.steps, 2 * grid.saved_steps[-1:], grid.times[-1:])
        return replace(self, grid=finer, noise=Brownian(noise.seed, finer.dt, noise.processes, noise.antithetic))

    def run(self, checkpoint: str | Path | None) -> Arrays:
        rows, threads = 2 * self.model.q.size + 6, mpi.thread_count(self.settings.threads)
        if fits_lanes(self.model):
            parts = batches(self.paths, 128, _BATCH // max(1, self.model.processes // 2))
        else:
            parts = batches(self.paths, 2 if self.noise.antithetic else 1, max(2, _BATCH // self.model.q.size))
        kept = 6 * self.paths + self.grid.times.size * (15 + 2 * self.samples.size)
        require_memory(8 * rows * kept, "use fewer paths, pulsons, samples or saved times")

        job, given = self._job(self.grid), self.noise.given if isinstance(self.noise, SuppliedIncrements) else None
        deciding = self.settings.model_dump(exclude={"threads", "check_step"})
        store = Checkpoint(
            checkpoint, self.model.to_dict(), deciding, self.grid.dt, self.grid.saved_steps, self.starts, given
        )

        def task(index: int, tick: Tick) -> Arrays:
            return store.arrays(index, lambda: job.run(np.arange(parts[index].start, parts[index].stop), tick))

        whole: Arrays = {}
        samples = []
        for index, part in enumerate(in_order(task, len(parts), "paths", threads)):
            samples.append(part.pop("samples"))
            for key, values in part.items():
                if key.endswith("moments"):
                    whole[key] = merged(whole.get(key), values)
                    continue
                if key not in whole:
                    whole[key] = np.empty((*values.shape[:-1], self.paths), values.dtype)
                whole[key][..., parts[index].start : parts[index].stop] = values
        return whole | {"samples": np.concatenate(samples, axis=-1)}

    def whole_samples(self, ensemble: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """The sample paths' snapshots, and their times."""
        grid = self.grid
        if not (self.samples.size and fits_lanes(self.model)):
            return ensemble["samples"], grid.times
        steps = np.union1d(np.arange(0, grid.steps, math.ceil(grid.steps / _SAMPLE_POINTS)), grid.saved_steps)
        require_memory(48 * steps.size * self.samples.size * (self.model.q.size + 1), "keep fewer samples")
        times = steps * grid.dt
        times[steps.searchsorted(grid.saved_steps)] = grid.times
        return self._job(TimeGrid(grid.dt, grid.steps, steps, times)).run(self.samples, lambda _: None)[
            "samples"
        ], times

    def _job(self, grid: TimeGrid) -> Job:
        shared = self.model, INTEGRATORS[self.settings.integrator], self.noise, grid.steps
        stepper = LaneStepper(*shared, self.settings.leap) if fits_lanes(self.model) else ArrayStepper(*shared)
        return Job(stepper, grid, self.starts, self.samples)
