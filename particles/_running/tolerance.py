"""Find the number of paths that a tolerance needs, and say whether it was met."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from pulsons.particles._results.figures import PROBABILITIES
from pulsons.particles._running.accuracy import figures_of
from pulsons.particles._running.plan import Plan

#: KEY_error is expected to be this many standard errors. Less risks a second run, and more wastes paths.
_STANDARD_ERRORS = 2.8
_PILOT_PATHS, _FEWEST_PATHS = 2000, 100
#: A mean over some of the paths, such as those that meet, is held to the tolerance as if this share counted, at least.
#: Otherwise a rare event would take any number of paths.
_LEAST_SHARE = 0.25


def sized(plan: Plan) -> Plan:
    """A probability's standard deviation is at most 1/2, so one count serves probabilities and means."""
    pilot = replace(plan.ensemble, paths=_PILOT_PATHS, times=plan.ensemble.times[-1:], checkpoint=None)
    share = min(figure.counted.mean() for _, figure in figures_of(pilot, pilot.run()).headline())
    paths = (_STANDARD_ERRORS / (2 * plan.aim.tolerance)) ** 2 / max(share, _LEAST_SHARE)
    return plan.with_paths(max(math.ceil(paths), _FEWEST_PATHS, plan.ensemble.samples.max(initial=0) + 1))


def shortfall(plan: Plan, result: xr.Dataset, floors: dict[str, float]) -> dict[str, float]:
    """The figures whose error passes the tolerance, and how many times. Errors below `floors` pass in any case."""
    found, tolerance = {}, plan.aim.tolerance
    for key in (key for key in floors if f"{key}_error" in result and not key.startswith("var")):
        allowed = np.array(tolerance)
        if key not in PROBABILITIES:
            share = float(
                result["p_met"] if key == "mean_first_crossing" else 1 - result["stopped_paths"] / result["paths"]
            )
            counted = max(share, _LEAST_SHARE) * int(result["paths"])
            allowed = np.fmax(2 * tolerance * result[f"{key}_se"].values * math.sqrt(counted), floors[key])
        ratios = result[f"{key}_error"].values / allowed
        if (worst := float(np.max(ratios, initial=0, where=np.isfinite(ratios)))) > 1:
            found[key] = worst
    return found
