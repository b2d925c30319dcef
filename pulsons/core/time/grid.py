"""Steps and saved times. A time is met exactly or refused, never shifted."""

import math
from dataclasses import dataclass

import numpy as np

from pulsons.core.errors import InputError
from pulsons.core.parallel.memory import require_memory
from pulsons.core.settings import Numbers, Positive, Table

#: The paper's step. The default is the largest step below it that meets every time asked for.
DEFAULT_DT = 0.02
#: Saved intervals when the user names none: enough for a smooth plot.
DEFAULT_SAVES = 100
#: The steps of one path, at most. So many take a quarter of an hour for the simplest model.
MAX_STEPS = 10**10


class Saving(Table):
    """The settings that choose saved times. `t_end` is always saved."""

    times: Numbers | None = None
    save_every: Positive | None = None

    def asked(self, t_end: float) -> np.ndarray | None:
        if self.times is not None and self.save_every is not None:
            raise InputError(f"{self.table}.times and {self.table}.save_every are both set; keep one.")
        if self.save_every is not None:
            require_memory(64 * t_end / self.save_every, "raise save_every")
            count = math.floor(t_end / self.save_every * (1 + 1e-12))
            times = np.array([float(f"{k * self.save_every:.15g}") for k in range(count + 1)])
        elif self.times is not None:
            times = np.unique(self.times)
            if times.size and (times[0] < 0 or times[-1] > t_end * (1 + 1e-12)):
                raise InputError(f"{self.table}.times must lie from 0 to t_end = {t_end:g}; remove the others.")
        else:
            return None
        return np.append(times[times < t_end * (1 - 1e-12)], t_end)


@dataclass(frozen=True)
class TimeGrid:
    dt: float
    steps: int
    saved_steps: np.ndarray
    times: np.ndarray

    @classmethod
    def plan(cls, t_end: float, dt: float | None, saving: Saving, saves: int = DEFAULT_SAVES) -> "TimeGrid":
        times = saving.asked(t_end)
        if t_end / (dt or DEFAULT_DT) > MAX_STEPS:
            raise InputError(
                f"t_end/dt is over the limit of {MAX_STEPS:.0e} steps for a path; raise dt or lower t_end."
            )
        dt = dt or fitting_step(t_end, DEFAULT_DT, times)
        steps = round(t_end / dt)
        if steps == 0 or not on_steps(np.array(t_end), dt):
            fits = t_end / math.ceil(t_end / dt)
            raise InputError(f"t_end = {t_end:.15g} is no multiple of dt = {dt:.15g}; dt = {fits:.15g} would fit.")
        times = default_times(t_end, dt, saves) if times is None else times
        if (off := ~on_steps(times, dt)).any():
            raise InputError(f"the saved time {times[off][0]:.15g} is not on a step; use multiples of dt = {dt:.15g}.")
        saved, first = np.unique(np.rint(times / dt).astype(np.int64), return_index=True)
        return cls(dt, steps, saved, times[first])


def fitting_step(t_end: float, largest: float, times: np.ndarray | None = None) -> float:
    """The largest step, up to `largest`, that divides t_end and, if one nearby does, all of `times`."""
    fewest = max(1, math.ceil(t_end / largest * (1 - 1e-12)))
    if times is not None:
        fewest = max(fewest, times.size - 1)
        for steps in range(fewest, fewest + 2000):
            if on_steps(times, t_end / steps).all():
                return t_end / steps
    return t_end / fewest


def default_times(t_end: float, dt: float, saves: int = DEFAULT_SAVES) -> np.ndarray:
    steps = math.ceil(t_end / dt * (1 - 1e-12) - 1e-9)
    return np.array([float(f"{k * dt:.15g}") for k in range(0, steps, math.ceil(steps / saves))] + [t_end])


def on_steps(times: np.ndarray, dt: float) -> np.ndarray:
    steps = times / dt
    return abs(steps - np.rint(steps)) <= 1e-12 * steps + 1e-9
