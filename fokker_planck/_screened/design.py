"""The mesh and the steps for screened noise. They cover the encounter alone, and are sized from the track."""

import math
from itertools import pairwise

import numpy as np

from pulsons.fokker_planck._mesh.axis import Axis, graded
from pulsons.fokker_planck._mesh.design import Design, Level
from pulsons.fokker_planck._mesh.grading import Grading
from pulsons.fokker_planck._mesh.sizes import kernel_size
from pulsons.fokker_planck._mesh.time_steps import Block, blocks
from pulsons.fokker_planck._reduction.plane import Plane, Start
from pulsons.fokker_planck._screened.screen import Screen
from pulsons.fokker_planck._screened.track import Track

#: Standard deviations of the normal law that must lie on the mesh when that takes over.
_TAILS = 7
#: It takes over when the law has this share of its width at the next saved time. Any later, and its skew would show.
_HANDOVER = 0.02
#: Cells on the track, the plateau about it and their growth beyond, in the law's widths.
_ON_TRACK = Grading(finest=0.9, growth=0.3, plateau=2.0)
#: No width counts as less than this share of that: what is thinner is smoothed by the noise still to come.
_THINNEST = 0.7
#: Nor is any below this share of the distance that the track covers, for the sake of the number of cells.
_AFFORDABLE = 0.003
#: A mesh with more unknowns than this at scale 2 takes minutes.
_MOST_UNKNOWNS = 40_000
#: No law counts as wider than this in y, or than the kernel in x.
_WIDEST_IN_Y = 0.4
#: Cells across the noise's range on each side, at scale 1, and their growth beyond it.
_ACROSS_NOISE, _BEYOND_NOISE = 12, 0.4
#: Along asinh(y): the bulk, the layer at a wall, and the slow pairs about y = 0.
_BULK, _WALL, _SLOW = Grading(0.2, 0.08, plateau=1.5), Grading(0.02, 0.35), Grading(0.06, 0.35)
#: A cell there spans no more than this, in e-folds of momentum.
_WIDEST = 0.6
#: Without a tail, the mesh ends at this |y|, or at so many times the track's furthest.
_SHALLOW = 3.0
#: With one, it ends at the first of these at scale 3, and the second is the power of 1/scale with which that grows.
#: The mass beyond can fall as slowly as its cube root, and must fall by over half from level to level.
_DEEP, _DEEPENING = 2e4, 8.4
#: Cells grow so from contact, where the fastest pairs need one as thin as their layer, though no thinner than so.
_FROM_CONTACT, _THINNEST_CONTACT = 0.5, 1e-4
#: Beyond the mesh, the result's cells are at least and at most this share of their distance from it.
_IN_FLIGHT = 0.03, 0.3
#: The first block of steps ends when the noise, at its strongest, would have spread a point by this share of a width.
_FIRST_SPREAD = 0.5
#: A step lets the law drift by this many of its widths.
_DRIFT = 1.1


class ScreenedDesign(Design):
    """The mesh starts at `begin`, from the normal law that has come that far, and lets out whatever leaves the screen.

    Pairs that close in head-on gain any momentum, so the mesh must end somewhere. With `has_tail` that end moves out
    from level to level, and so shows in the errors.
    """

    is_open = True

    def __init__(self, plane: Plane, times: np.ndarray, screen: Screen, track: Track) -> None:
        super().__init__(plane, times, None, piloted=False)
        self.screen, self.track, self.has_tail = screen, track, False
        path, std = track.along.path[:, :2], track.along.std[:, :2] + [0, self.encounter.relative_spread]
        resolved = self._resolved(path, std)
        felt = abs(path[:, 0]) - _TAILS * std[:, 0] < screen.reach
        ready = felt & (std > _HANDOVER * resolved).any(axis=1) | (track.times >= self.first_saved)
        first = 0 if plane.total_std else max(int(ready.argmax()) - 1, 0)
        self.begin = float(track.times[first])
        low, high = path[first, 0] + _TAILS * std[first, 0] * np.array([-1, 1])
        self.ends = min(low, -screen.reach), max(high, screen.reach)
        meshed = (track.times >= self.begin) & (path[:, 0] >= self.ends[0]) & (path[:, 0] <= self.ends[1])
        #: The track on the mesh: its times, its (x, y), the law's widths there, and the widths that must be resolved.
        self.looks, self.path, self.resolved = track.times[meshed], path[meshed], resolved[meshed]
        self.widths = np.maximum(std[meshed], _THINNEST * self.resolved)

    def _resolved(self, path: np.ndarray, std: np.ndarray) -> np.ndarray:
        """At each look: the law's greatest widths in the encounter, up to the next saved time."""
        within = abs(path[:, 0]) <= max(self.screen.reach, float(abs(path[:, 0]).min()))
        units = np.array([min(self.plane.width, self.screen.noise / 4), _WIDEST_IN_Y])
        so_far = np.maximum.accumulate(np.where(within[:, None], std, std[0]))
        saved = self.times[self.times > 0]
        following = saved[saved.searchsorted(self.track.times).clip(max=saved.size - 1)]
        widths = so_far[self.track.times.searchsorted(following).clip(max=len(std) - 1)]
        return np.minimum(np.maximum(widths, _AFFORDABLE * (np.ptp(path[within], axis=0) + units)), units)

    @property
    def is_affordable(self) -> bool:
        return self.level(2.0).unknowns < _MOST_UNKNOWNS

    def start_at(self, total: float) -> Start:
        return self.track.at(self.begin).as_start() if self.begin else self.plane.start(total)

    def level(self, scale: float, passage: bool = False) -> Level:
        cut = _SHALLOW * max(1, float((abs(self.path[:, 1]) + np.minimum(self.widths[:, 1], 1)).max()))
        if self.has_tail:
            cut *= max(_DEEP * (3 / scale) ** _DEEPENING, 2)
        x, y = self._x_lines(scale, cut, passage), self._y_lines(scale, cut)
        return Level(Axis(x), Axis(y), self._screened_steps(scale, passage), *self.totals(scale))

    def shown_lines(self, level: Level) -> np.ndarray:
        """The level's lines of x, and more beyond its ends, between which the gap's law is smooth."""
        saved, lines = self.track.at(self.times), [level.x.lines]
        reach = abs(self.plane.fields(np.array(self.ends)[:, None], level.y.lines[[0, -1]], self.plane.total)[0][0])
        bulk, widths = _SHALLOW * self.encounter.speed * self.t_end, saved.std[:, 0].clip(self.resolved[:, 0].min())
        for end, furthest in zip(self.ends, reach.max(axis=1) * self.t_end + abs(self.start.x_mean)):

            def size(stretched: np.ndarray, end: float = end) -> np.ndarray:
                distance = self.plane.width * np.sinh(stretched)
                off_track = abs(end + np.sign(end) * distance[:, None] - saved.path[:, 0])
                on_track = (widths * _ON_TRACK.at(off_track / widths)).min(axis=1) / np.hypot(
                    distance, self.plane.width
                )
                return np.where(distance < bulk, on_track.clip(*_IN_FLIGHT), _WIDEST)

            stretched = graded(0, math.asinh(furthest / self.plane.width), size)
            lines.append(end + np.sign(end) * self.plane.width * np.sinh(stretched))
        return np.unique(np.concatenate(lines))

    def _on_track(self, axis: int, z: np.ndarray) -> np.ndarray:
        middles, widths = self.path[:, axis], self.widths[:, axis]
        return (widths * _ON_TRACK.at(abs(z[:, None] - middles) / widths)).min(axis=1)

    def _x_lines(self, scale: float, cut: float, passage: bool) -> np.ndarray:
        noise = Grading(self.screen.noise / _ACROSS_NOISE, _BEYOND_NOISE, self.screen.noise)
        contact = Grading(self._layer(cut), _FROM_CONTACT)

        def size(x: np.ndarray) -> np.ndarray:
            rules = kernel_size(self.encounter, x), noise.at(abs(x)), contact.at(abs(x)), self._on_track(0, x)
            return scale * np.minimum.reduce(rules)

        behind, ahead = (graded(a, b, size) for a, b in pairwise([self.ends[0], 0, self.ends[1]]))
        if passage:
            return ahead if self.side > 0 else behind
        return np.union1d(behind, ahead)

    def _layer(self, cut: float) -> float:
        """The distance from contact within which the noise beats the drift of the fastest pairs."""
        plane = self.plane
        x = plane.width * np.geomspace(_THINNEST_CONTACT, 1, 60)
        drift, noise = plane.fields(x, np.array(cut), plane.total)
        return float(x[np.append((abs(drift[0]) * x > (noise[:, 0] ** 2).sum(axis=0))[:-1], True).argmax()])

    def _y_lines(self, scale: float, cut: float) -> np.ndarray:
        """The start is the middle of its cell."""
        low, high = (side * (1 if self.is_wall(side) else cut) for side in (-1, 1))
        walls = np.array([end for end in (low, high) if abs(end) == 1] + [math.inf])

        def size(stretched: np.ndarray) -> np.ndarray:
            y, from_wall = np.sinh(stretched), abs(np.sinh(stretched)[:, None] - walls).min(axis=1)
            local = np.minimum.reduce([_WALL.at(from_wall), _SLOW.at(abs(y)), self._on_track(1, y)])
            local = np.where(abs(y) < _SHALLOW, local / np.cosh(stretched), _WIDEST)
            return scale * np.minimum(local, _BULK.at(abs(stretched)))

        middle = float(self.start_at(self.plane.total).y_mean)
        half = min(float(size(np.arcsinh([middle]))[0]), middle - low, high - middle) / 2
        sides = (graded(math.asinh(a), math.asinh(b), size) for a, b in ((low, middle - half), (middle + half, high)))
        return np.concatenate([[low], np.sinh(np.concatenate(list(sides)))[1:-1], [high]])

    def _screened_steps(self, scale: float, passage: bool) -> list[Block]:
        speeds = abs(self.track.velocity(self.path)[:, :2]) + 1e-300
        crossing = (np.minimum(self.widths, self.resolved) / speeds).min(axis=1)
        ages = self.looks - self.begin

        def size(age: float) -> float:
            return _DRIFT * float(crossing[(ages > age / 2) & (ages < 2 * age)].min(initial=math.inf))

        spreading = (_FIRST_SPREAD * self.resolved[0, 0] / self.encounter.beta) ** 2
        first = min(
            float(crossing.min()), (self.first_saved - self.begin) / 3, spreading if self.begin == 0 else math.inf
        )
        return blocks(first, self.times[-1:] if passage else self.times, size, scale, self.begin)
