"""The density beyond the near field, from what crosses its edge.

Out there K vanishes, so each line of constant momentum carries a Brownian motion with drift. With D = beta^2/2, the
outward speed v, the time u since a crossing, sigma = sqrt(2 D u) and z = (v u - x)/sigma, the density at x beyond it is

    the integral over time of (J - D rho z/sigma) phi(z)/sigma,

where J and rho are the outward flux and the density at the edge.
"""

import math

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.compiler import compiled
from pulsons.core.jit.records import Int, Reals, Record
from pulsons.core.jit.routine import Routine
from pulsons.core.store.checkpoint import Arrays
from pulsons.core.time.brownian import padded
from pulsons.fokker_planck._mesh.axis import Axis
from pulsons.fokker_planck._mesh.design import Design, Level
from pulsons.fokker_planck._mesh.sizes import far_lines
from pulsons.fokker_planck._operators.forms import Space
from pulsons.fokker_planck._operators.stepping import Step

_SIDES = (-1, 1)
#: A cell of the sums, in momentum or in time, may move the density by so many of its standard deviations.
_SMOOTH = 4.0
#: The latest crossings are sharp in x, so cells in time shrink towards the end by this ratio, so many times.
_RATIO, _SHRINKINGS = 3.0, 9
#: A crossing that carries less mass than this is left out.
_NOTHING = 1e-12
#: Lanes in the sum. Its loop hides their latency.
_LANES = 16


class Outflow:
    """After every step, for each side and y node: the mass beyond the near field, and the density at its edge.

    Their rates are kept too. Late steps are long, and a spline through the values alone would swing between them.
    """

    def __init__(self, design: Design, space: Space) -> None:
        self.design, self.space, self.times = design, space, [0.0]
        self.rows = [np.zeros((2, len(_SIDES), space.y.nodes.size))]
        self.rates, self.weights = self.rows.copy(), None
        if design.has_far_field:
            near, x = design.encounter.near, space.x
            at_edges = x.density(np.multiply(_SIDES, near * (1 - 1e-12))).toarray()  # from inside, which is upwind
            self.weights = np.vstack([np.outer(_SIDES, x.nodes) > near, at_edges])[:, space.i]

    def note(self, step: Step) -> None:
        if self.weights is None:
            return
        self.times.append(step.time)
        for kept, masses in ((self.rows, step.state[0]), (self.rates, step.rate[0])):
            sums = [np.bincount(self.space.j, row * masses, self.space.y.nodes.size) for row in self.weights]
            kept.append(self.space.comm.allreduce(np.reshape(sums, kept[0].shape)))

    def with_far_field(self, level: Level, masses: np.ndarray) -> Arrays:
        """The lines of axes that are fine everywhere, and the nodal masses on them at the saved times."""
        if self.weights is None:
            return {}
        x, y, shown = _extended(self.design, level, masses, CubicHermiteSpline(self.times, self.rows, self.rates))
        return {"shown": shown, "shown_x": x.lines, "shown_y": y.lines}


def _extended(design: Design, level: Level, near: np.ndarray, history: CubicHermiteSpline) -> tuple[Axis, Axis, np.ndarray]:
    pair, plane = design.encounter, design.plane
    parts = np.ceil(level.y.widths * pair.speed * math.sqrt(pair.t_end) / (_SMOOTH * pair.beta)).astype(int)
    cells = [np.linspace(low, high, count + 1) for low, high, count in zip(level.y.lines, level.y.lines[1:], parts)]
    y = Axis(np.unique(np.concatenate(cells)))
    onto = (level.y.density(y.nodes) * y.weights[:, None]).toarray().T
    inside, sides, lines = abs(level.x.nodes) < pair.near, [], [level.x.lines[abs(level.x.lines) <= pair.near]]
    for index, (side, end) in enumerate(zip(_SIDES, design.gap_extent())):
        beyond = Axis(far_lines(pair, abs(end) - pair.near))
        speeds = side * plane.fields(np.array(side * pair.near), y.nodes, plane.total)[0][0]
        masses = np.zeros((design.times.size, beyond.nodes.size, y.nodes.size))
        for out, time in zip(masses, design.times):
            if time > 0:
                when = _crossing_times(history.x, time, pair.beta / pair.speed)
                flux, density = (history(when.nodes, 1 - k)[:, k, index] @ onto * when.weights[:, None] for k in (0, 1))
                out[:] = (
                    _summed(beyond.nodes, speeds, time - when.nodes, (flux, density), pair.beta)
                    * beyond.weights[:, None]
                )
                out += (
                    abs(out) * (history(time)[0, index].sum() - out.sum()) / (abs(out).sum() + 1e-300)
                )  # keep the mass
        sides.append(masses[:, ::side])
        lines.append(side * (pair.near + beyond.lines))
    x = Axis(np.unique(np.concatenate(lines)))
    return x, y, np.concatenate([sides[0], near[:, inside] @ onto, sides[1]], axis=1)


def _crossing_times(step_times: np.ndarray, end: float, slowness: float) -> Axis:
    """Cells within the steps, short enough for the fastest mass. `slowness` is beta over its speed."""
    breaks = np.union1d(step_times[step_times <= end], end * (1 - _RATIO ** -np.arange(1, _SHRINKINGS + 1)))
    counts = np.ceil(np.diff(breaks) / (_SMOOTH * slowness * np.sqrt(end - breaks[:-1]))).astype(int)
    return Axis(np.unique(np.concatenate([np.linspace(a, b, n + 1) for a, b, n in zip(breaks, breaks[1:], counts)])))


class _Crossings(Record):
    """Each has a line of momentum, the mean and the inverse spread that it has reached, and its two weights."""

    count: Int
    line: Reals
    mean: Reals
    sharpness: Reals
    flux: Reals
    dipole: Reals
    #: The points that it reaches.
    first: Reals
    stop: Reals


def _summed(x: np.ndarray, speeds: np.ndarray, ages: np.ndarray, at_edge: tuple, beta: float) -> np.ndarray:
    """The density as (x, line), from the flux and the density at the edge as (age, line), times their weights."""
    flux, dipole = at_edge[0], at_edge[1] * beta / (2 * np.sqrt(ages))[:, None]
    age, line = np.nonzero(abs(flux) + abs(dipole) > _NOTHING)
    mean, spread, points = speeds[line] * ages[age], beta * np.sqrt(ages[age]), padded(x, _LANES)
    crossings = _Crossings(
        count=age.size,
        line=line.astype(float),
        mean=mean,
        sharpness=1 / spread,
        flux=flux[age, line],
        dipole=dipole[age, line],
        first=x.searchsorted(mean - 7 * spread) // _LANES * float(_LANES),
        stop=x.searchsorted(mean + 7 * spread).astype(float),
    )
    out = np.zeros((speeds.size, points.size))
    compiled(_add_crossings, None, _LANES)(crossings, points, points.size, out)
    return out[:, : x.size].T / math.sqrt(2 * math.pi)


def _add_crossings(routine: Routine, _: None, crossings: _Crossings, x: Reals, points: Int, out: Reals) -> None:
    for k in routine.range(0, crossings.count):
        row, sharpness = crossings.line[k].to_integer() * points, crossings.sharpness[k]
        for j in routine.range(crossings.first[k].to_integer(), crossings.stop[k].to_integer(), routine.width):
            z = (crossings.mean[k] - x.load(j)) * sharpness
            added = (crossings.flux[k] - crossings.dipole[k] * z) * sharpness * ops.exp(-0.5 * z * z)
            out.store(row + j, out.load(row + j) + added)
