"""The entry to the Fokker-Planck solver."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from pulsons.core.errors import InputError
from pulsons.core.model.model import Model, require_model
from pulsons.core.parallel import mpi
from pulsons.core.parallel.sharing import in_order
from pulsons.core.settings import end_time
from pulsons.core.store.checkpoint import Checkpoint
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
#: The far field starts where the kernel is below this share of the tolerance.
_NEGLIGIBLE = 1e-3
#: Its coarse levels can agree by chance, and were seen 0.26 of the tolerance off when they did. So the error of a
#: probability that is not small is at least this share of the tolerance.
_LEAST_ERROR = 0.4
#: A distribution function whose error passes this, and 100 tolerances, is flagged.
_VAGUE = 0.02


def solve(model: Model, t_end: float, *, checkpoint: str | Path | None = None, **settings: Any) -> xr.Dataset:
    """Solve rho_t + div(a rho) = 1/2 sum div(b_r div(b_r rho)), with a = {z, H} and b_r = {z, h_r}.

    settings: the keys of a scenario's [fokker_planck] table: tolerance, times, save_every, first_passage,
        backward, modes, domain and max_unknowns.
    checkpoint: a folder that keeps each finished level, so that an interrupted solve can go on.
    """
    from pulsons.fokker_planck._mesh.design import Design
    from pulsons.fokker_planck._reduction.plane import Plane

    require_model(model)
    mpi.require_same_call("fokker_planck", model.to_dict(), t_end, settings)
    t_end, chosen, plane = end_time(t_end), Settings.read(settings), Plane(model)
    if not plane.pair and (chosen.backward or chosen.modes):
        raise InputError("fokker_planck.backward and modes are for two pulsons; remove them.")
    times = chosen.asked(t_end)
    # The modes and the backward map are functions of the far gap too, so they need the whole mesh fine.
    negligible = 0.0 if chosen.modes or chosen.backward else _NEGLIGIBLE * chosen.tolerance
    design = Design(plane, np.array([t_end]) if times is None else times, chosen.domain, negligible)
    design.store = Checkpoint(checkpoint, model.to_dict(), design.times)
    require_dolfinx()
    with threadpool_limits(1):  # threaded BLAS only slows these sparse solves, and would crowd other ranks
        parts, flags = _solve_all(design, chosen)
    result = xr.merge(parts, compat="override", join="exact")
    if (negative := float(result["negative_mass"])) > _NEGATIVE_MASS:
        flags.append(f"the joint density has a negative mass of {negative:.2g}: trust its marginals and moments only.")
    for key in (key for key in ("gap_cdf", "p1_cdf") if key in result):
        if (worst := float(result[f"{key}_error"].max())) > max(_VAGUE, 100 * chosen.tolerance):
            flags.append(
                f"{key} is good to {worst:.1g} only; lower fokker_planck.tolerance, or trust the moments alone."
            )
    if (lost := float(abs(result["mass_t"] - 1).max())) > 1e-8:
        flags.append(f"mass is kept to {lost:.1g} only; the mesh is ill-conditioned.")
    scenario = {"t_end": t_end, "model": model.to_dict(), "fokker_planck": chosen.model_dump(exclude_none=True)}
    return finish(result, "fokker_planck", scenario, HEADLINE, flags)


def _solve_all(design: "Design", settings: Settings) -> tuple[list[xr.Dataset], list[str]]:
    """The density and first passage are independent work. With a far field both are small, and ranks take one each."""
    problems = [_density, *[_first_passage] * (design.plane.pair and settings.first_passage)]
    if design.has_far_field and len(problems) > 1:
        solved = list(in_order(lambda index, _: problems[index](design, settings), len(problems), "problems"))
    else:
        solved = [problem(design, settings) for problem in problems]
    return [part for parts, _ in solved for part in parts], [flag for _, flags in solved for flag in flags]


def _density(design: "Design", settings: Settings) -> tuple[list[xr.Dataset], list[str]]:
    from pulsons.fokker_planck._mesh.refinement import refine
    from pulsons.fokker_planck._problems.backward import crossing_map
    from pulsons.fokker_planck._problems.forward import Forward
    from pulsons.fokker_planck._problems.modes import centre_modes

    tolerance, start = settings.tolerance, design.start
    for _ in range(3):
        forward = refine(design.level, partial(Forward, design), tolerance, settings.max_unknowns)
        # Without a pilot, the automatic domain is a bound on where any path can be.
        edge = forward.finest.edge.sum() if design.pilot or settings.domain else 0.0
        if edge <= 0.1 * tolerance or settings.domain:
            break
        design.margin *= 3
    flags = forward.flags()
    if edge > tolerance:
        flags.append(f"the domain is too small: a mass of {edge:.1g} reached its edge. Widen fokker_planck.domain.")
    if design.plane.pair and start.x_std and math.erfc(abs(start.x_mean) / start.x_std / 2**0.5) > 2 * tolerance:
        flags.append(
            "the spread start has both orders of q1 and q2; crossings are counted from the order of the means."
        )
    errors = {key: error + edge * key.endswith(("crossed", "cdf")) for key, error in forward.errors.items()}
    if design.has_far_field:
        rarer = np.minimum(forward.finest.figures["p_crossed"], 1 - forward.finest.figures["p_crossed"])
        errors["p_crossed"] = np.maximum(errors["p_crossed"], _LEAST_ERROR * tolerance * np.minimum(1, 10 * rarer))
    extras = []
    if settings.backward:
        extras.append(crossing_map(design, *(each.level for each in forward.solutions[-2:])))
    if settings.modes:
        # Each mode costs two forward solves, and a law needs less of the mesh than p_crossed does.
        coarse, fine = forward.first_pair_within("gap_cdf", forward.finest.allowances()["gap_cdf"] * tolerance / 4)
        extras.append(centre_modes(coarse, fine, settings.modes, 50 * tolerance))
    parts = [forward.finest.dataset(errors), *(part for part, _ in extras)]
    return parts, flags + [flag for _, more in extras for flag in more]


def _first_passage(design: "Design", settings: Settings) -> tuple[list[xr.Dataset], list[str]]:
    from pulsons.fokker_planck._mesh.refinement import refine
    from pulsons.fokker_planck._problems.passage import Passage

    if design.start.x_mean == 0:
        met_at_once = {"p_met": 1.0, "p_met_error": 0.0, "mean_first_crossing": 0.0, "mean_first_crossing_error": 0.0}
        return [xr.Dataset(met_at_once)], []
    levels = partial(design.level, passage=True)
    passage = refine(levels, partial(Passage, design), settings.tolerance, settings.max_unknowns)
    return [passage.finest.dataset(passage.errors)], passage.flags()
