"""The forward solution on one level: its densities and its moments."""

from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pulsons.core.parallel.memory import require_memory
from pulsons.core.store.checkpoint import Arrays
from pulsons.fokker_planck._mesh.axis import Axis
from pulsons.fokker_planck._mesh.design import Design, Level
from pulsons.fokker_planck._problems.equations import Equations
from pulsons.fokker_planck._problems.jobs import Job

#: Output points per cell for marginals, and bins per cell for the joint density.
_POINTS, _BINS = 16, 6


def distribution_function(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rising function within [0, 1] near each row, and how far that row was moved."""
    inside = values.clip(0, 1)
    rising = (np.maximum.accumulate(inside, axis=-1) + np.minimum.accumulate(inside[..., ::-1], axis=-1)[..., ::-1]) / 2
    return rising, abs(rising - values).max(axis=-1)


class Forward:
    """`masses` is (total momentum, time, x node, y node), with the quadrature weights of the totals in it."""

    @staticmethod
    def job(design: Design, level: Level) -> Job:
        require_memory(level.unknowns * (6000 + 40 * design.times.size * level.totals.size), "save fewer times")
        return Job("forward", level, Equations.forward, [(total,) for total in level.totals], weight=3)

    def __init__(self, design: Design, level: Level, parts: list[Arrays]) -> None:
        self.design, self.plane, self.level = design, design.plane, level
        self.masses = np.array([weight * part["masses"] for weight, part in zip(level.weights, parts)])
        self.edge = level.weights @ [part["edge"] for part in parts]
        self.along_x = self.masses.sum(axis=(0, 3))
        #: The axes and masses that show the gap's law: the level's own, or finer ones with the far field on them.
        self.x, self.y, self.shown = level.x, level.y, self.masses
        if design.has_far_field:
            (part,) = parts
            self.x, self.y, self.shown = Axis(part["shown_x"]), Axis(part["shown_y"]), part["shown"][None]
        start = design.start
        self.atom = start.y_mean if not start.y_std and level.totals.size == 1 else None
        self.figures = self._moments(np.tensordot(level.weights, [part["centre"] for part in parts], 1).T)

    def x_cdf(self, points: np.ndarray) -> np.ndarray:
        """At time 0 it is the start's own."""
        start, below = self.design.start, self.x.cumulative(self.shown.sum(axis=(0, 3)), points)
        if self.design.times[0] == 0:
            below[0] = ndtr((points - start.x_mean) / start.x_std) if start.x_std else points >= start.x_mean
        return below

    def p_cdf(self, masses: np.ndarray, points: np.ndarray, y: Axis | None = None) -> np.ndarray:
        """The mass with p1 below each point, for `masses` of shape (total momentum, ..., y node), or on another y."""
        result = np.zeros((*masses.shape[1:-1], points.size))
        for total, part in zip(self.level.totals, masses):
            at = self.plane.y_of(points, total)
            below = self.level.y.cumulative(part, at, self.atom) if y is None else y.cumulative(part, at)
            result += part.sum(axis=-1, keepdims=True) - below if self.plane.pair and total < 0 else below
        return result

    def p_points(self, per_cell: int) -> np.ndarray:
        y, totals = self.level.y, self.level.totals
        points = np.sort([self.plane.momentum(y.subdivided(per_cell), total) for total in totals])
        return points[0] if totals.size == 1 else np.linspace(points.min(), points.max(), points.shape[1])

    def differences(self, other: Self) -> Arrays:
        x, p = self.x.subdivided(_POINTS), self.p_points(_POINTS)
        mine, theirs = (each.p_cdf(each.masses.sum(axis=2), p) for each in (self, other))
        return {key: abs(value - other.figures[key]) for key, value in self.figures.items()} | {
            f"{self.plane.name}_cdf": abs(self.x_cdf(x) - other.x_cdf(x)).max(axis=1),
            "p1_cdf": abs(mine - theirs)[:, other.clear_of_atom(p)].max(axis=1, initial=0),
            "p1_wasserstein": np.trapezoid(abs(mine - theirs), p),
        }

    def clear_of_atom(self, p: np.ndarray) -> np.ndarray:
        """The momenta outside the start's own cell. Within it the law has a step, whose place is known to that cell."""
        if self.atom is None:
            return np.ones(p.size, bool)
        lines = self.level.y.lines
        return lines.searchsorted(self.plane.y_of(p, self.plane.total)) != lines.searchsorted(self.atom)

    def allowances(self) -> Arrays:
        figures, later = self.figures, np.where(self.design.times > 0, 1, np.inf)
        allowed = {f"{self.plane.name}_cdf": 50 * later} | ({"p_crossed": later} if self.plane.pair else {})
        for z in "qp":  # against the whole spread, with a floor for a coordinate that has none yet
            variance = figures[f"var_{z}"].sum(axis=1) + 1e-4 * (figures[f"mean_{z}"] ** 2).sum(axis=1) + 1e-12
            allowed[f"mean_{z}"] = (10 * later * np.sqrt(abs(variance)))[:, None]
            allowed[f"var_{z}"] = (50 * later * abs(variance))[:, None]
        return allowed

    def dataset(self, errors: Arrays) -> xr.Dataset:
        name, x, masses = self.plane.name, self.x, self.masses
        variables: dict[str, Any] = {}
        figures = self.figures | {
            "mass": self.along_x.sum(axis=1),
            "negative_mass": self._negative_mass(),
        }
        for key, value in figures.items():
            dims = ("time", "particle")[: value.ndim]
            variables |= {key: (dims[1:], value[-1]), f"{key}_t": (dims, value)}
            if key in errors:
                error = errors[key] + 1e-10 * (1 + abs(value))
                variables |= {f"{key}_error": (dims[1:], error[-1]), f"{key}_t_error": (dims, error)}
        variables["unknowns"] = self.level.unknowns

        points, p = x.subdivided(_POINTS), self.p_points(_POINTS)
        p_cdf, p_moved = distribution_function(self.p_cdf(masses.sum(axis=2), p))
        x_cdf, x_moved = distribution_function(self.x_cdf(points))
        variables |= {
            f"{name}_density": (("time", name), (x.density(points) @ self.shown.sum(axis=(0, 3)).T).T),
            f"{name}_cdf": (("time", name), x_cdf),
            f"{name}_cdf_error": ("time", errors[f"{name}_cdf"] + x_moved),
            "p1_density": (("time", "p1"), np.gradient(p_cdf, axis=1) / np.gradient(p)),
            "p1_cdf": (("time", "p1"), p_cdf),
            "p1_cdf_error": ("time", errors["p1_cdf"] + p_moved),
            "p1_wasserstein_error": ("time", errors["p1_wasserstein"]),
        }
        coords: dict[str, Any] = {
            "time": self.design.times,
            "particle": np.arange(1, 2 + self.plane.pair),
            name: points,
            "p1": p,
        }

        x_edges, p_edges = x.subdivided(_BINS), self.p_points(_BINS)
        in_x_bins = np.diff(x.cumulative(self.shown.swapaxes(2, 3), x_edges)).swapaxes(2, 3)
        joint = np.diff(self.p_cdf(in_x_bins, p_edges, self.y)) / np.outer(np.diff(x_edges), np.diff(p_edges))
        variables["density"] = ("time", f"{name}_bin", "p1_bin"), joint
        for axis, edges in ((name, x_edges), ("p1", p_edges)):
            coords |= {f"{axis}_bin": (edges[1:] + edges[:-1]) / 2, f"{axis}_width": (f"{axis}_bin", np.diff(edges))}
        return xr.Dataset(variables, coords)

    def _negative_mass(self) -> np.ndarray:
        """In the far field, that of the exact law, on the level's own cells of momentum."""
        near = self.design.encounter.near if self.design.has_far_field else np.inf
        inside, far = self.masses[:, :, abs(self.level.x.nodes) < near], self.shown[:, :, abs(self.x.nodes) > near]
        by_cell = np.add.reduceat(far, self.y.nodes.searchsorted(self.level.y.lines[:-1]), axis=-1)
        return -inside.clip(max=0).sum(axis=(0, 2, 3)) - by_cell.clip(max=0).sum(axis=(0, 2, 3))

    def _moments(self, centre: np.ndarray) -> Arrays:
        """Each figure at every saved time. `centre` holds E[c], E[c x] and E[c^2], with c measured from its start."""
        plane, level, x = self.plane, self.level, self.level.x.nodes
        mean_x = self.along_x @ x
        var_x = (self.along_x * (x - mean_x[:, None]) ** 2).sum(axis=1)
        p1 = np.array([plane.momentum(level.y.nodes, total) for total in level.totals])
        p, along_y = np.array([p1, level.totals[:, None] - p1][: 1 + plane.pair]), self.masses.sum(axis=2)
        mean_p = np.einsum("kty,aky->ta", along_y, p)
        figures = {"mean_p": mean_p, "var_p": np.einsum("kty,taky->ta", along_y, (p - mean_p[..., None, None]) ** 2)}
        if not plane.pair:
            return {"mean_q": mean_x[:, None], "var_q": var_x[:, None]} | figures
        start, arm = self.design.start, np.array([-plane.weight, 1 - plane.weight])  # q_a = c + arm_a x
        mean_c, covariance, var_c = centre[0], centre[1] - centre[0] * mean_x, centre[2] - centre[0] ** 2
        return figures | {
            "p_crossed": self.along_x[:, x < 0 if start.x_mean >= 0 else x > 0].sum(axis=1),
            "mean_gap": mean_x,
            "mean_q": (start.centre + mean_c)[:, None] + np.outer(mean_x, arm),
            "var_q": var_c[:, None] + np.outer(2 * covariance, arm) + np.outer(var_x, arm**2),
        }
