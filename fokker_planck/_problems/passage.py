"""The first time that the gap reaches zero, on one level."""

from typing import Self

import numpy as np
import xarray as xr
from scipy.interpolate import CubicHermiteSpline

from pulsons.core.store.checkpoint import Arrays
from pulsons.fokker_planck._mesh.design import Design, Level
from pulsons.fokker_planck._problems.equations import Equations
from pulsons.fokker_planck._problems.jobs import Job
from pulsons.fokker_planck._problems.laws import distribution_function, local_error

#: Below this chance of meeting, the conditional mean is a ratio of errors, and is left out.
_RARE = 1e-7
#: Output times in each step.
_POINTS = 8


class Passage:
    """With S the survival: P(T <= t_end) = 1 - S(t_end), and E[T; T <= t_end] is the integral of S - S(t_end)."""

    @staticmethod
    def job(_: Design, level: Level) -> Job:
        return Job("first passage", level, Equations.passage, [(total,) for total in level.totals])

    def __init__(self, design: Design, level: Level, parts: list[Arrays]) -> None:
        self.times = parts[0]["time"]
        survival, flux = (level.weights @ [part[key] for part in parts] for key in ("survival", "flux"))
        self.met_by = CubicHermiteSpline(self.times, 1 - survival, flux)
        self.p_met = 1 - survival[-1]
        self.mean = (self.times[-1] * self.p_met - self.met_by.integrate(0, self.times[-1])) / max(self.p_met, _RARE)

    def differences(self, other: Self) -> Arrays:
        return {
            "p_met": abs(self.p_met - other.p_met),
            "mean_first_crossing": abs(self.mean - other.mean),
            "met_by": abs(self.met_by(self.times) - other.met_by(self.times)).max(),
        }

    def allowances(self) -> Arrays:
        # A rare event's conditional mean is not worth refining for; its error estimate still tells the truth.
        mean = 50 * abs(self.mean) * max(1, 0.01 / max(self.p_met, _RARE)) if self.p_met > 1e-4 else np.inf
        return {"p_met": np.array(10.0), "mean_first_crossing": np.array(mean), "met_by": np.array(50.0)}

    def dataset(self, errors: Arrays, rougher: Self) -> xr.Dataset:
        times = np.interp(
            np.arange(_POINTS * (self.times.size - 1) + 1) / _POINTS, np.arange(self.times.size), self.times
        )
        given = 1.0 if self.p_met > max(_RARE, 2 * errors["p_met"]) else np.nan
        met_by, moved = distribution_function(self.met_by(times))
        density, rough = (each.met_by(times, 1) / max(each.p_met, _RARE) for each in (self, rougher))
        variables = {
            "p_met": np.clip(self.p_met, 0, 1),
            "p_met_error": errors["p_met"] + 1e-10,
            "mean_first_crossing": given * self.mean,
            "mean_first_crossing_error": given * errors["mean_first_crossing"],
            "crossing_time_density": ("crossing_time", given * density),
            "crossing_time_density_error": ("crossing_time", given * local_error(density, rough, 2 * _POINTS)),
            "met_by": ("crossing_time", met_by),
            "met_by_error": errors["met_by"] + moved,
        }
        return xr.Dataset(variables, {"crossing_time": times})


def met_at_once() -> xr.Dataset:
    return xr.Dataset({"p_met": 1.0, "p_met_error": 0.0, "mean_first_crossing": 0.0, "mean_first_crossing_error": 0.0})


def never_met(t_end: float) -> xr.Dataset:
    variables = {
        **dict.fromkeys(("p_met_error", "met_by_error"), 1e-10),
        **dict.fromkeys(("mean_first_crossing", "mean_first_crossing_error"), np.nan),
        **dict.fromkeys(
            ("crossing_time_density", "crossing_time_density_error"), ("crossing_time", np.full(2, np.nan))
        ),
        "met_by": ("crossing_time", np.zeros(2)),
    }
    return xr.Dataset({"p_met": 0.0, **variables}, {"crossing_time": [0, t_end]})
