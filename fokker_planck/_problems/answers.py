"""Every problem that the settings ask for, refined to the tolerance, with what cannot be trusted."""

import math
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from pulsons.fokker_planck._mesh.design import Design
from pulsons.fokker_planck._mesh.refinement import Refinement
from pulsons.fokker_planck._problems.backward import crossing_map
from pulsons.fokker_planck._problems.forward import Forward
from pulsons.fokker_planck._problems.jobs import solve_jobs
from pulsons.fokker_planck._problems.modes import centre_modes
from pulsons.fokker_planck._problems.passage import Passage
from pulsons.fokker_planck._settings import Settings

#: A domain is widened, so many times at most, while this share of the tolerance reaches its edge.
_WIDENINGS, _AT_EDGE = 2, 0.1

Answer = tuple[xr.Dataset, list[str]]


class _Problem(NamedTuple):
    kind: type[Forward] | type[Passage]
    levels: Refinement[Any]


def answers(design: Design, settings: Settings) -> list[Answer]:
    def problem(kind: type[Forward] | type[Passage]) -> _Problem:
        plan = partial(design.level, passage=kind is Passage)
        return _Problem(kind, Refinement(plan, settings.tolerance, settings.max_unknowns))

    timed = design.plane.pair and settings.first_passage
    forward, passage = problem(Forward), [problem(Passage)] if timed and design.start.x_mean else []
    _refine(design, [forward, *passage])
    for _ in range(_WIDENINGS):
        if settings.domain or _edge(forward.levels.finest) <= _AT_EDGE * settings.tolerance:
            break
        design.margin *= 3
        _refine(design, [forward := problem(Forward)])
    found = [_density(forward.levels, settings), *_extras(forward.levels, settings)]
    if timed and not passage:
        at_once = {"p_met": 1.0, "p_met_error": 0.0, "mean_first_crossing": 0.0, "mean_first_crossing_error": 0.0}
        found.append((xr.Dataset(at_once), []))
    return found + [(levels.finest.dataset(levels.errors), levels.flags()) for _, levels in passage]


def _refine(design: Design, problems: list[_Problem]) -> None:
    """The levels that the problems want at one time are independent work."""
    while wanted := [(problem, level) for problem in problems for level in problem.levels.wanted]:
        solved = solve_jobs(design, [problem.kind.job(design, level) for problem, level in wanted])
        for (problem, level), parts in zip(wanted, solved):
            problem.levels.add(problem.kind(design, level, parts))


def _edge(forward: Forward) -> float:
    """The mass that reached the domain's edge. Without a pilot, the automatic domain bounds where any path can be."""
    return forward.edge.sum() if forward.design.pilot or forward.design.domain else 0.0


def _density(forward: Refinement[Forward], settings: Settings) -> Answer:
    design, tolerance = forward.finest.design, settings.tolerance
    start, edge, flags = design.start, _edge(forward.finest), forward.flags()
    if edge > tolerance:
        flags.append(f"the domain is too small: a mass of {edge:.1g} reached its edge. Widen fokker_planck.domain.")
    if design.plane.pair and start.x_std and math.erfc(abs(start.x_mean) / start.x_std / 2**0.5) > 2 * tolerance:
        flags.append(
            "the spread start has both orders of q1 and q2; crossings are counted from the order of the means."
        )
    errors = {key: error + edge * key.endswith(("crossed", "cdf")) for key, error in forward.errors.items()}
    return forward.finest.dataset(errors), flags


def _extras(forward: Refinement[Forward], settings: Settings) -> list[Answer]:
    extras, tolerance = [], settings.tolerance
    if settings.backward:
        extras.append(crossing_map(forward.finest.design, *(each.level for each in forward.solutions[-2:])))
    if settings.modes:
        # Each mode costs two forward solves, and a law needs less of the mesh than p_crossed does.
        coarse, fine = forward.first_pair_within("gap_cdf", forward.finest.allowances()["gap_cdf"] * tolerance / 4)
        extras.append(centre_modes(coarse, fine, settings.modes, 50 * tolerance))
    return extras
