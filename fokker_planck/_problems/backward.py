"""The crossing probability as a map over all starts."""

import xarray as xr

from pulsons.fokker_planck._mesh.design import Design, Level
from pulsons.fokker_planck._problems.equations import Equations
from pulsons.fokker_planck._problems.jobs import Job, solve_jobs


def crossing_map(design: Design, coarse: Level, fine: Level) -> tuple[xr.Dataset, list[str]]:
    """P(q2 < q1 at t_end) from every gap and p1, at the model's total momentum."""
    plane = design.plane
    jobs = [Job("backward", level, Equations.backward, [(plane.total,)]) for level in (coarse, fine)]
    rough, values = (part["chance"] for (part,) in solve_jobs(design, jobs))
    error = abs(values - (coarse.y.basis(fine.y.nodes) @ (coarse.x.basis(fine.x.nodes) @ rough).T).T)
    dims = ("start_gap", "start_p1")
    coords = dict(zip(dims, (fine.x.nodes, plane.momentum(fine.y.nodes, plane.total))))
    overshoot = abs(values - 0.5).max() - 0.5
    flags = (
        [f"crossing_map leaves [0, 1] by up to {overshoot:.2g}; see crossing_map_error."] if overshoot > 0.05 else []
    )
    return xr.Dataset({"crossing_map": (dims, values), "crossing_map_error": (dims, error)}, coords), flags
