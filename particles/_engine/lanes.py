"""The engine for a few pulsons: each path in a vector lane of code that is compiled from the model."""

import math

import numpy as np

from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.jit.compiler import compiled
from pulsons.core.jit.tracing import WIDTH
from pulsons.core.model.analysis import positions_in
from pulsons.core.model.model import Model
from pulsons.core.parallel.sharing import Tick
from pulsons.core.time.brownian import Brownian, SuppliedIncrements, padded
from pulsons.particles._engine.events import CONTACT, EVENT_ROWS, RUNNING
from pulsons.particles._engine.fixed_steps import advance
from pulsons.particles._engine.leaps import leap
from pulsons.particles._engine.stepper import Stepper
from pulsons.particles._forces.unrolled import Structure
from pulsons.particles._integrators import Integrator
from pulsons.particles._results.snapshots import snapshot_moments

#: The traced code grows as the cube of the degrees of freedom. Past these limits the array engine takes over.
MAX_FREEDOM, MAX_PROCESSES = 6, 64
#: With more saved times than this in a stretch, finding W at each costs more than stepping.
_MAX_LEAPT_SAVES = 8


class LaneStepper(Stepper):
    lanes = WIDTH

    def __init__(self, model: Model, integrator: Integrator, noise: Brownian, total_steps: int, leaps: bool) -> None:
        super().__init__(model, integrator, noise, total_steps)
        structure, self.constants = Structure.of(model, integrator)
        self.advance = compiled(advance, structure)
        self.kicks = any(positions_in(model, h) for h in model.potentials)
        self.reach = 0.0 if model.count == 1 else model.kernel.reach if model.kernel else math.inf
        flies_free = model.kernel and model.dimension == 1 and model.is_additive and not self.kicks
        refinable = noise.stretch > 1 and not isinstance(noise, SuppliedIncrements)
        self.leap = compiled(leap, structure) if leaps and flies_free and refinable and self.reach < math.inf else None

    def energy(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        names = [*self.model.symbols[0], *self.model.symbols[1]]
        return on_arrays([self.model.hamiltonian], self.model.values | dict(zip(names, [*q, *p])))[0]

    def moments(self, snapshots: np.ndarray) -> np.ndarray:
        return snapshot_moments(snapshots)

    def stretch(self, state: np.ndarray, paths: np.ndarray, first: int, saves: np.ndarray, tick: Tick) -> np.ndarray:
        noise, length = self.noise, self.model.length or 0.0
        steps = min(noise.stretch, self.total_steps - first)
        saved = np.zeros((saves.size, self.observed, paths.size))
        if self.leap and saves.size <= _MAX_LEAPT_SAVES:
            streams, must_step = noise.streams(paths), np.empty(paths.size)
            across, at_saves = noise.outline(streams, first, saves - 1)
            self.leap(
                *(self.constants, self.dt, length, self.reach, state, paths.size),
                *(noise.stretch * self.dt, across),
                *(saves.size, saves * self.dt, at_saves, saved, must_step),
            )
            chosen = np.flatnonzero(must_step > 0)
        else:
            status = state[-len(EVENT_ROWS)]
            chosen = np.flatnonzero(status == RUNNING)
            if chosen.size < paths.size:
                saved[:, : 2 * self.size], saved[:, -1] = state[: 2 * self.size], status

        if chosen.size:
            chosen = padded(chosen)
            slots = np.full(steps, -1)
            slots[saves - 1] = np.arange(saves.size)
            increments = self.clipped(noise.in_stretch(paths[chosen], first))
            # Only a kick to p looks ahead. Without one, any array of the right size will do.
            following = self.following(paths[chosen], first + steps) if self.kicks else increments
            self.advance(
                *(self.constants, self.dt, length, CONTACT * self.model.alpha, state, paths.size, chosen, chosen.size),
                *(increments, noise.stretch, following, first, steps, slots, saved),
            )
        tick(steps / self.total_steps)
        return saved
