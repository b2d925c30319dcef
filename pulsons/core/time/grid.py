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
MAX_STEPS = 2**40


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
    def plan(cls, t_end: float, dt: float | None, saving: Saving) -> "TimeGrid":
        times = saving.asked(t_end)
        if t_end / (dt or DEFAULT_DT) > MAX_STEPS:
            raise InputError(f"t_end/dt is over the limit of {MAX_STEPS:.0e} steps; raise dt or lower t_end.")
        dt = dt or fitting_step(t_end, DEFAULT_DT, times)
        steps = round(t_end / dt)
        if steps == 0 or _off_step(np.array([t_end]), dt).any():
            fits = t_end / math.ceil(t_end / dt)
            raise InputError(f"t_end = {t_end:.15g} is no multiple of dt = {dt:.15g}; dt = {fits:.15g} would fit.")
        if times is None:
            saved = np.append(np.arange(0, steps, math.ceil(steps / DEFAULT_SAVES)), steps)
            return cls(dt, steps, saved, np.array([float(f"{k * dt:.15g}") for k in saved[:-1]] + [t_end]))
        if (off := _off_step(times, dt)).any():
            raise InputError(f"the saved time {times[off][0]:.15g} is not on a step; use multiples of dt = {dt:.15g}.")
        saved, first = np.unique(np.rint(times / dt).astype(np.int64), return_index=True)
        return cls(dt, steps, saved, times[first])


def fitting_step(t_end: float, largest: float, times: np.ndarray | None = None) -> float:
    """The largest step, up to `largest`, that divides t_end and, if one nearby does, all of `times`."""
    fewest = max(1, math.ceil(t_end / largest * (1 - 1e-12)))
    if times is not None:
        fewest = max(fewest, times.size - 1)
        for steps in range(fewest, fewest + 2000):
            if not _off_step(times, t_end / steps).any():
                return t_end / steps
    return t_end / fewest


def _off_step(times: np.ndarray, dt: float) -> np.ndarray:
    steps = times / dt
    return abs(steps - np.rint(steps)) > 1e-12 * steps + 1e-9
