"""The engine for many pulsons: the same integrators on NumPy arrays, with compiled kernel sums."""

import numpy as np

from pulsons.core.formulas.symbolic import derivative, on_arrays
from pulsons.core.model.kernel import X
from pulsons.core.model.model import Model
from pulsons.core.model.noise import MOMENTUM
from pulsons.core.parallel.sharing import Tick
from pulsons.core.time.brownian import Brownian
from pulsons.particles._engine.events import COLLIDED, CONTACT, EVENT_ROWS, NEAR, RUNNING, UNSOLVED, head_on, meeting
from pulsons.particles._engine.order import ROUND_OFF, Neighbours
from pulsons.particles._engine.stepper import Stepper
from pulsons.particles._forces.array_system import ArrayModel, ArraySystem
from pulsons.particles._integrators import Increments, Integrator

#: Opposite momenta below this share of the largest are sampling noise, and do not make a collision.
_SIGNIFICANT = 1e-4


class ArrayStepper(Stepper):
    lanes = 1

    def __init__(self, model: Model, integrator: Integrator, noise: Brownian, total_steps: int) -> None:
        super().__init__(model, integrator, noise, total_steps)
        self.shared = ArrayModel(model)
        self.on_a_line = model.kernel is not None and model.dimension == 1 and model.count > 1
        # Transport noise moves two pulsons that touch alike, so it cannot carry one through the other.
        self.bridged = [
            not integrator.lag and (term.repeat != "sum" or derivative(term.expression, MOMENTUM[0]).has(MOMENTUM[0]))
            for term in model.noise_terms
        ]

    def energy(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.shared.energy(q, p)

    def stretch(self, state: np.ndarray, paths: np.ndarray, first: int, saves: np.ndarray, tick: Tick) -> np.ndarray:
        n, stop = self.size, min(first + self.noise.stretch, self.total_steps)
        q, p, last, events = np.split(state, [n, 2 * n, len(state) - len(EVENT_ROWS)])
        status, stop_time = events[:2]
        increments = [*self.clipped(self.noise.increments(paths, first, stop)), self.following(paths, stop)]
        saved = []
        for k, time in enumerate(self.dt * np.arange(first, stop)):
            running = status == RUNNING
            if running.any():
                with np.errstate(all="ignore"):
                    system = ArraySystem(self.shared, running)
                    new_q, new_p = self.integrator.step(system, q, p, self.dt, Increments(last, *increments[k : k + 2]))
                    solved = system.solved & (np.maximum(abs(new_q).max(axis=0), abs(new_p).max(axis=0)) < 1e150)
                    good = solved & ~self._collided(new_q, new_p, CONTACT)
                    if self.on_a_line and (good & (events[4] >= 1)).any():
                        self._watch_crossings(events[2:], good, q, p, new_q, time)
                    if (ended := running & ~good).any():
                        reason = np.where(solved | self._collided(q, p, NEAR * CONTACT), COLLIDED, UNSOLVED)
                        status[ended], stop_time[ended] = reason[ended], time
                np.copyto(q, new_q, where=good)
                np.copyto(p, new_p, where=good)
                last[:] = increments[k]
            if k + 1 in saves:
                saved.append(self.snapshot(state))
            tick(1 / self.total_steps)
        return np.reshape(saved, (saves.size, self.observed, paths.size))

    def _collided(self, q: np.ndarray, p: np.ndarray, contact: float) -> np.ndarray:
        if self.model.kernel is None or not self.on_a_line or p.min() >= 0 or p.max() <= 0:
            return np.zeros(q.shape[1], bool)
        # A pulson of negligible momentum must not stand between two that collide: it is swapped for the largest.
        largest = abs(p).argmax(axis=0), np.arange(p.shape[1])
        q, p = (np.where(abs(p) > _SIGNIFICANT * abs(p[largest]), z, z[largest]) for z in (q, p))
        pairs = Neighbours(q, self.model.length)
        (pa, pb), gap = pairs.ends(p), pairs.gaps(q)
        (slope,) = on_arrays([self.model.kernel.slope], self.model.values | {X: gap})
        return head_on(np, pa * pb, gap, pa - pb, slope, self.dt, contact * self.model.alpha).any(axis=0)

    def _watch_crossings(
        self, crossing: np.ndarray, good: np.ndarray, q: np.ndarray, p: np.ndarray, new_q: np.ndarray, time: float
    ) -> None:
        """As in the lanes, but among neighbours only: no other pair can be the first to cross."""
        first_time, pair, odds = crossing
        pairs, slack = Neighbours(q, self.model.length), ROUND_OFF * abs(q).max(axis=0)
        before, after = pairs.gaps(q) + slack, pairs.gaps(new_q) + slack
        if not any(self.bridged) and after.min() > 0:
            return
        variance = np.zeros_like(before)
        for generator in (each for each, bridged in zip(self.shared.noises, self.bridged) if bridged):
            field = np.zeros((2, *q.shape))
            generator.add_field(field, q, p, np.ones((1, q.shape[1])))
            a, b = pairs.ends(field[0])
            variance += self.dt * (a**2 + b**2 if generator.term.repeat == "each" else (a - b) ** 2)
        chance, share, rank = meeting(np, before, after, variance)
        waiting, best = good & (odds >= 1), (rank.argmin(axis=0), np.arange(q.shape[1]))
        odds[waiting] *= (1 - chance).prod(axis=0)[waiting]
        met = waiting & (odds < 1)
        first_time[met] = time + self.dt * (1.0 if self.integrator.lag else share[best][met])
        pair[met] = pairs.codes()[best][met]
