"""The entry to the Fokker-Planck solver."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from pulsons.core.errors import InputError
from pulsons.core.model.model import Model, require_model
from pulsons.core.parallel import mpi
from pulsons.core.settings import end_time
from pulsons.core.store.results import finish
from pulsons.fokker_planck._operators.backend import require_dolfinx
from pulsons.fokker_planck._settings import Settings

if TYPE_CHECKING:
    from pulsons.fokker_planck._mesh.design import Design

HEADLINE = (
    *("p_crossed", "p_met", "mean_first_crossing", "mean_gap", "mean_q", "mean_p", "var_q", "var_p"),
    *("mass", "negative_mass", "unknowns"),
)
#: Discontinuous elements dip below zero beside sharp features. Past this much mass, the joint density is flagged.
_NEGATIVE_MASS = 0.05


def solve(model: Model, t_end: float, **settings: Any) -> xr.Dataset:
    """Solve rho_t + div(a rho) = 1/2 sum div(b_r div(b_r rho)), with a = {z, H} and b_r = {z, h_r}.

    settings: the keys of a scenario's [fokker_planck] table: tolerance, times, save_every, first_passage,
        backward, modes, domain and max_unknowns.
    """
    from pulsons.fokker_planck._mesh.design import Design
    from pulsons.fokker_planck._reduction.plane import Plane

    require_model(model)
    mpi.require_same_call("fokker_planck", model.to_dict(), t_end, settings)
    t_end, chosen, plane = end_time(t_end), Settings.read(settings), Plane(model)
    if not plane.pair and (chosen.backward or chosen.modes):
        raise InputError("fokker_planck.backward and modes are for two pulsons; remove them.")
    times = chosen.asked(t_end)
    design = Design(plane, np.array([t_end]) if times is None else times, chosen.domain)
    require_dolfinx()
    with threadpool_limits(1):  # threaded BLAS only slows these sparse solves, and would crowd other ranks
        parts, flags = _solve_all(design, chosen)
    result = xr.merge(parts, compat="override", join="exact")
    if (negative := float(result["negative_mass"])) > _NEGATIVE_MASS:
        flags.append(f"the joint density has a negative mass of {negative:.2g}: trust its marginals and moments only.")
    if (lost := float(abs(result["mass_t"] - 1).max())) > 1e-8:
        flags.append(f"mass is kept to {lost:.1g} only; the mesh is ill-conditioned.")
    scenario = {"t_end": t_end, "model": model.to_dict(), "fokker_planck": chosen.model_dump(exclude_none=True)}
    return finish(result, "fokker_planck", scenario, HEADLINE, flags)


def _solve_all(design: "Design", settings: Settings) -> tuple[list[xr.Dataset], list[str]]:
    from pulsons.fokker_planck._mesh.refinement import refine
    from pulsons.fokker_planck._problems.backward import crossing_map
    from pulsons.fokker_planck._problems.forward import Forward
    from pulsons.fokker_planck._problems.modes import centre_modes
    from pulsons.fokker_planck._problems.passage import Passage

    limits, start = (settings.tolerance, settings.max_unknowns), design.start
    for _ in range(3):
        forward = refine(design.level, partial(Forward, design), *limits)
        # Without a pilot, the automatic domain is a bound on where any path can be.
        edge = forward.finest.edge.sum() if design.pilot or settings.domain else 0.0
        if edge <= 0.1 * settings.tolerance or settings.domain:
            break
        design.margin *= 3
    flags = forward.flags()
    if edge > settings.tolerance:
        flags.append(f"the domain is too small: a mass of {edge:.1g} reached its edge. Widen fokker_planck.domain.")
    errors = {key: error + edge * key.endswith(("crossed", "cdf")) for key, error in forward.errors.items()}
    parts = [forward.finest.dataset(errors)]

    extras = []
    if (
        design.plane.pair
        and start.x_std
        and math.erfc(abs(start.x_mean) / start.x_std / 2**0.5) > 2 * settings.tolerance
    ):
        flags.append(
            "the spread start has both orders of q1 and q2; crossings are counted from the order of the means."
        )
    if design.plane.pair and settings.first_passage:
        if start.x_mean == 0:
            parts.append(
                xr.Dataset(
                    {"p_met": 1.0, "p_met_error": 0.0, "mean_first_crossing": 0.0, "mean_first_crossing_error": 0.0}
                )
            )
        else:
            passage = refine(partial(design.level, passage=True), partial(Passage, design), *limits)
            extras.append((passage.finest.dataset(passage.errors), passage.flags()))
    if settings.backward:
        extras.append(crossing_map(design, *(each.level for each in forward.solutions[-2:])))
    if settings.modes:
        # Each mode costs two forward solves, and a law needs less of the mesh than p_crossed does.
        coarse, fine = forward.first_pair_within(
            "gap_cdf", forward.finest.allowances()["gap_cdf"] * settings.tolerance / 4
        )
        extras.append(centre_modes(coarse, fine, settings.modes, 50 * settings.tolerance))
    return parts + [part for part, _ in extras], flags + [flag for _, more in extras for flag in more]
