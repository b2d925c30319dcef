"""One batch of paths from its start to its last saved time, in calls of the compiled runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pulsons.core.errors import InputError
from pulsons.core.jit.compiler import compiled
from pulsons.core.model.analysis import is_transport, positions_in
from pulsons.core.model.model import Model
from pulsons.core.parallel.sharing import Tick
from pulsons.core.time.brownian import Brownian, padded
from pulsons.core.time.grid import MAX_STEPS, on_steps
from pulsons.particles._engine import chosen_steps, fixed_steps
from pulsons.particles._engine.observing import MOMENTS, Observed
from pulsons.particles._engine.state import RUNNING, UNSOLVED, Paths
from pulsons.particles._engine.step_rule import Scales, scales_for
from pulsons.particles._engine.timing import Clocks, Marks, Noise, Span
from pulsons.particles._forces.structure import Numbers, Structure, describe, fits_newton
from pulsons.particles._integrators import Integrator

#: Work in one compiled call, in evaluations of a kernel or a potential: a tenth of a second or so.
#: Between calls Python shows progress and sees Ctrl-C.
_WORK = 20_000_000
#: Numbers in the snapshots of chosen steps. More let the lanes run on for longer, and fall out of the cache.
_SNAPSHOTS = 1_000_000
#: Steps after which a path's pace is believed.
_TRIAL_STEPS = 1_000_000
_NEVER = 2**62


class FixedSteps(NamedTuple):
    """Steps of the noise's dt."""

    integrator: Integrator
    leap: bool


class ChosenSteps(NamedTuple):
    fineness: float


@dataclass(frozen=True)
class State:
    """The fields of `Paths`, with a path in each column."""

    number: np.ndarray
    q: np.ndarray
    p: np.ndarray
    status: np.ndarray
    stop_time: np.ndarray
    first_crossing: np.ndarray
    pair: np.ndarray
    odds: np.ndarray

    def arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def take(self, columns: np.ndarray) -> "State":
        return State(**{name: values.take(columns, axis=-1) for name, values in self.arrays().items()})


class Outcome(NamedTuple):
    """Moments are (moment, time, row), and samples (time, row, sample), in the rows of `Observed`."""

    state: State
    moments: np.ndarray
    pair_moments: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True)
class Job:
    """From the time `start` to the last of `times`. The state may end in `carried` passive points."""

    model: Model
    noise: Brownian
    steps: FixedSteps | ChosenSteps
    start: float
    times: np.ndarray
    #: Whether momenta may oppose each other at the start.
    opposed: bool
    carried: int = 0

    @cached_property
    def describe(self) -> Callable[[int, bool], tuple[Structure, Numbers]]:
        """For a batch's paths, and whether it needs Newton's method."""
        model, carried = self.model, self.carried
        return cache(lambda paths, newton: describe(model, paths, carried, newton))

    def run(self, state: State, sampled: np.ndarray, tick: Tick) -> Outcome:
        """`sampled` are the columns whose snapshots are kept."""
        if isinstance(self.steps, ChosenSteps):
            return _Batch(self, state, sampled, self.times.size).choose(self.ticks(self.times), tick)
        batch = _Batch(self, state, sampled, self.times.size)
        outcome = batch.step(self.steps, tick)
        newly_stopped = (outcome.state.status != state.status).any()
        if newly_stopped and batch.structure.count is None and fits_newton(self.model) and not self.carried:
            # Newton's method takes longer to compile, but solves steps that are too long for plain iteration.
            return _Batch(self, state, sampled, self.times.size, newton=True).step(self.steps, lambda _: tick(0))
        return outcome

    def trace(self, state: State, times: np.ndarray) -> np.ndarray:
        """Snapshots of all these paths at more times, which include the job's own and change no path."""
        everyone, tick = np.arange(state.number.size), lambda _: None
        if isinstance(self.steps, FixedSteps) or times.size == self.times.size:
            return replace(self, times=times).run(state, everyone, tick).samples
        # Each path is seen at its last step before a time, and a copy of it then steps on to that time.
        wanted, saved = self.ticks(times), self.ticks(self.times)
        batch = _Batch(self, state, everyone, times.size)
        seen = batch.choose(wanted, tick, limits=saved[saved.searchsorted(wanted)]).samples
        rows, size = seen.swapaxes(0, 1).reshape(seen.shape[1], -1), len(state.q)
        copies = replace(
            state.take(np.tile(everyone, times.size)), q=rows[:size], p=rows[size : 2 * size], status=rows[-1]
        )
        onward = _Batch(self, copies, np.arange(copies.number.size), 1)
        reached = onward.choose(saved[-1:], tick, own=(batch.seen.ravel(), wanted.repeat(everyone.size)))
        return reached.samples[0].reshape(-1, times.size, everyone.size).swapaxes(0, 1)

    @property
    def tick_power(self) -> int:
        """A step of the noise's dt has 2^this many ticks."""
        bits = chosen_steps.TICK_BITS - math.frexp(self.times[-1] / self.noise.dt)[1]
        return min(bits, chosen_steps.ROOT_BITS - max(self.noise.depth, 0))

    def ticks(self, times: np.ndarray) -> np.ndarray:
        steps = times / self.noise.dt
        exact = np.where(on_steps(times, self.noise.dt), np.rint(steps), steps)
        return np.rint(np.ldexp(exact, self.tick_power)).astype(np.int64)


class _Batch:
    """The tables of one batch, padded to whole groups with paths that neither run nor count."""

    def __init__(self, job: Job, state: State, sampled: np.ndarray, times: int, newton: bool = False) -> None:
        self.job, self.model, self.count = job, job.model, state.number.size
        self.structure, self.numbers = job.describe(self.count, newton)
        self.state = state.take(padded(np.arange(self.count), self.structure.group))
        self.state.status[self.count :] = UNSOLVED
        self.columns, self.rows = self.state.number.size, 2 * len(state.q) + job.model.dimension + 2
        self.paths = Paths(columns=self.columns, **self.state.arrays())
        self.sampled, self.samples = sampled, np.empty((times, self.rows, sampled.size))
        self.moments = np.empty((times, self.rows - 1, MOMENTS))
        self.pair_moments = np.zeros((times if job.noise.antithetic else 0, self.rows - 1, MOMENTS))
        partners = {"pairs": job.model.count, "windows": 64}.get(self.structure.sums, 1)
        self.work = (job.model.count + job.carried) * (partners + len(job.model.noise_terms))

    def step(self, steps: FixedSteps, tick: Tick) -> Outcome:
        job, model, noise, structure = self.job, self.model, self.job.noise, self.structure
        start, saves = round(job.start / noise.dt), np.rint(job.times / noise.dt).astype(np.int64)
        flies_free = model.kernel is not None and model.dimension == 1 and model.is_additive and not structure.kicks
        decays = model.count == 1 or (model.kernel is not None and model.kernel.reach < math.inf)
        leaps = steps.leap and flies_free and decays and structure.few and structure.paths_in_lanes
        supplied = noise.given is not None
        method = fixed_steps.Method(structure, steps.integrator, leaps and noise.stretch > 1 and not supplied, supplied)
        routine = compiled(fixed_steps.fixed_steps, method, structure.width)

        # Clipping keeps the implicit equations solvable. At 5 sigma or more it costs no order (Milstein et al.).
        bound = math.inf if supplied else math.sqrt(noise.dt * max(25, 4 * abs(math.log(noise.dt))))
        within_a_stretch = saves.searchsorted(saves + noise.stretch, side="right") - np.arange(saves.size)
        drawn, observed = self._noise(noise.root, bound), self._observed(within_a_stretch.max())
        per_call = max(1, _WORK * (4 if method.leaps else 1) // (self.work * self.columns))
        if per_call > noise.stretch or structure.few:
            per_call = max(per_call // noise.stretch, 1) * noise.stretch
        closed, total, done, first_save = np.append(saves, _NEVER), int(saves[-1]), start, 0
        while done < total:
            stop = min((done // per_call + 1) * per_call, total)
            span = Span(dt=noise.dt, start=done, stop=stop, total=total, saves=closed, first_save=first_save)
            routine(self.numbers, self.paths, drawn, span, observed)
            tick((stop - done) / (total - start))
            done, first_save = stop, int(saves.searchsorted(stop, side="right"))
        return self._outcome()

    def choose(
        self,
        pauses: np.ndarray,
        tick: Tick,
        limits: np.ndarray | None = None,
        own: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Outcome:
        """Run to the marks, in ticks. `own` gives each path a start and an end of its own."""
        job, noise, columns = self.job, self.job.noise, self.columns
        start, end = int(job.ticks(np.array(job.start))), int(pauses[-1])
        now, until = (
            padded(each, self.structure.group).copy() for each in own or np.repeat([[start], [end]], columns, 1)
        )
        window = min(max(_SNAPSHOTS // (self.rows * columns), 1), pauses.size)
        mark, steps = np.zeros((2, columns), np.int64)
        seen, self.seen = np.zeros((window, columns), np.int64), np.zeros((pauses.size, self.sampled.size), np.int64)
        clocks = Clocks(now=now, until=until, mark=mark, steps=steps, pace=np.zeros(columns), seen=seen)
        supplied = noise.given is not None
        drawn, observed = self._noise(noise.dt if supplied else noise.root, math.inf), self._observed(window)
        routine, scales, done = (
            compiled(chosen_steps.chosen_steps, self._method(), self.structure.width),
            self._scales(),
            0.0,
        )
        for first in range(0, pauses.size, window):
            stop = min(first + window, pauses.size)
            marks = Marks(
                tick=math.ldexp(noise.dt, -job.tick_power),
                root_power=job.tick_power + (0 if supplied else noise.depth),
                pauses=pauses,
                limits=pauses if limits is None else limits,
                first=first,
                stop=stop,
                budget=max(_WORK // (self.work * self.structure.group), 4),
            )
            while (mark < stop).any():
                routine(self.numbers, self.paths, clocks, drawn, marks, scales, observed)
                shares = np.where(self.state.status == RUNNING, (now - start) / (end - start), 1.0)
                self._limit(steps, shares)
                tick(shares[: self.count].mean() - done)
                done = shares[: self.count].mean()
            self.seen[first:stop] = seen[: stop - first, self.sampled]
        return self._outcome()

    def _limit(self, steps: np.ndarray, shares: np.ndarray) -> None:
        tried = steps > _TRIAL_STEPS
        hopeless = steps > MAX_STEPS * shares
        if (steps > MAX_STEPS).any() or (tried.any() and hopeless[(steps > 0) & (shares < 1)].all() and hopeless[0]):
            needed = (steps / np.maximum(shares, 1e-300))[tried].max()
            raise InputError(
                f"a path needs about {needed:.0e} steps, over the limit of {MAX_STEPS:.0e}: the model's fastest motion "
                "is far too fast for this t_end. Lower t_end, or check the parameters."
            )

    def _method(self) -> chosen_steps.Method:
        model = self.model
        turns = any(positions_in(model, term.expression) and not is_transport(term) for term in model.noise_terms)
        return chosen_steps.Method(
            self.structure,
            kinked=bool(model.kernel and model.kernel.has_kink),
            head_on=self.job.opposed or turns or model.dimension > 1,
            crowded=model.count > 2,
            supplied=self.job.noise.given is not None,
        )

    def _scales(self) -> Scales:
        job, structure = self.job, self.structure
        assert isinstance(job.steps, ChosenSteps)
        exact_flight = structure.kernel is not None and structure.additive and not structure.kicks
        return scales_for(job.model, job.steps.fineness, job.times[-1] - job.start, exact_flight)

    def _noise(self, root: float, bound: float) -> Noise:
        noise = self.job.noise
        given = np.zeros((1, 1)) if noise.given is None else noise.given
        return Noise(
            tree=noise.tree_with_roots_of(root),
            depth=noise.depth,
            levels=noise.levels,
            bound=bound,
            given=given,
            given_steps=given.shape[1],
            first_given=noise.first_given,
            last=np.zeros((noise.processes, self.columns)),
        )

    def _observed(self, slots: int) -> Observed:
        return Observed(
            snapshots=np.empty((slots, self.rows, self.columns)),
            moments=self.moments,
            pair_moments=self.pair_moments,
            mirrored=self.job.noise.antithetic,
            samples=self.samples,
            sampled=self.sampled,
            sample_count=self.sampled.size,
        )

    def _outcome(self) -> Outcome:
        moments, pairs = (each.transpose(2, 0, 1) for each in (self.moments, self.pair_moments))
        return Outcome(self.state.take(np.arange(self.count)), moments, pairs, self.samples)
