"""The domain, the mesh and the time steps, chosen from the model. `scale` multiplies every size."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pulsons.core.errors import InputError
from pulsons.fokker_planck._axis import Axis, graded
from pulsons.fokker_planck._pilot import Pilot
from pulsons.fokker_planck._plane import Plane

#: y = tanh(theta) is meshed to this theta, where one pulson has 6e-6 of the momentum. One cell spans the rest.
_THETA = 6.0


@dataclass(frozen=True)
class Level:
    """One discretisation. `steps` lists (start, end, count): one factorisation each, and every saved time an end."""

    x: Axis
    y: Axis
    steps: list[tuple[float, float, int]]
    totals: np.ndarray
    weights: np.ndarray

    @property
    def unknowns(self) -> int:
        return self.x.nodes.size * self.y.nodes.size


class Design:
    """A pair with additive noise has rules of its own. Everything else is meshed around a pilot run."""

    def __init__(self, plane: Plane, times: np.ndarray, domain: list[float] | None) -> None:
        self.plane, self.times, self.domain, self.start = plane, times, domain or [], plane.start(plane.total)
        self.t_end, self.first_saved, self.margin = times[-1], times[times > 0][0], 1.0
        self.pilot = None if plane.pair and plane.model.is_additive else Pilot(plane, self.t_end, self.first_saved)
        if plane.pair and plane.model.kernel:
            x = plane.width * np.linspace(-30, 30, 601)
            self.beta = float(plane.gap_noise(x).max())
            self.speed = (abs(plane.total) + 4 * plane.total_std) * float(np.ptp(np.append(plane.model.kernel(x), 0)))
        inside = [self.start.x_mean, self.start.y_mean]
        if plane.pair and self.domain and not (len(self.domain) == 2 and self.domain[0] < 0 < self.domain[1]):
            raise InputError("for two pulsons fokker_planck.domain is the gap's [low, high], with 0 between them.")
        if not all(low < z < high for z, low, high in zip(inside, self.domain[::2], self.domain[1::2])):
            raise InputError(f"the start lies outside fokker_planck.domain = {self.domain}; widen it.")

    def level(self, scale: float, passage: bool = False) -> Level:
        """For first passage, the mesh covers the start's side of the gap alone, and only its near field is fine."""
        if not self.plane.pair:
            x = self._around_pilot(0, scale)
        else:
            low, high = self._gap_extent()
            sides = [graded(a, b, lambda r: scale * self._gap_size(r, passage)) for a, b in ((low, 0), (0, high))]
            x = sides[int(self.start.x_mean >= 0)] if passage else np.union1d(*sides)
        y = self._around_pilot(1, scale) if self.pilot else self._momentum_lines(scale, passage)
        nodes = max(2, round(8.5 - 3.7 * math.log(scale)))  # one or two more at each refinement
        return Level(Axis(x), Axis(y), self._steps(scale, passage), *self.plane.totals(nodes))

    def _gap_extent(self) -> tuple[float, float]:
        if self.domain:
            return self.domain[0], self.domain[1]
        spread = math.hypot(self.beta * math.sqrt(self.t_end), self.start.x_std)
        far = self.speed * self.t_end + self.margin * 7 * spread
        low, high = (
            self.pilot.extent(0, self.margin) if self.pilot else (self.start.x_mean - far, self.start.x_mean + far)
        )
        return min(low, -self.plane.width), max(high, self.plane.width)

    def _gap_size(self, r: np.ndarray, passage: bool) -> np.ndarray:
        width, beta, speed = self.plane.width, self.beta, self.speed
        distance, travelled = abs(r), abs(r - self.start.x_mean)
        at_contact = min(0.4 * width, 0.05 * width + beta**2 / speed)
        near = at_contact + 0.15 * np.minimum(distance, 3 * width) + 0.4 * (distance - 3 * width).clip(0)
        if self.pilot:
            return np.minimum(near, self.pilot.size(0, r))
        # The density is a ridge of width beta sqrt(t), and cannot reach r before |r - r0|/speed.
        earliest = np.minimum(np.maximum(travelled / speed, self.first_saved), np.maximum(distance, 5 * width) / speed)
        ridge = 2.5 * np.hypot(beta * np.sqrt(earliest), self.start.x_std)
        if passage:  # what has flown far beyond the start matters only through its mass
            ridge = ridge + 0.2 * (distance - 2 * abs(self.start.x_mean) - 10 * width).clip(0)
        return np.minimum(np.minimum(near, ridge), self._free_flight_size(r))

    def _free_flight_size(self, r: np.ndarray) -> np.ndarray:
        """Until the first collision spreads the momenta, the density is one narrow pulse, which needs finer cells."""
        start, velocity = self.start, -self.start.y_mean * np.sign(self.plane.total) * self.speed
        flight = min(self.t_end, -start.x_mean / velocity) if velocity * start.x_mean < 0 else self.t_end
        time = ((r - start.x_mean) / velocity).clip(0, flight) if velocity else np.zeros_like(r)
        later = np.maximum(time, self.first_saved)
        width = np.sqrt(self.beta**2 * later + start.x_std**2 + (start.y_std * self.speed * later) ** 2)
        return 0.7 * width + 0.3 * (abs(r - start.x_mean - velocity * time) - 2 * width).clip(0)

    def _momentum_lines(self, scale: float, passage: bool) -> np.ndarray:
        y0, theta0 = self.start.y_mean, math.atanh(self.start.y_mean)
        spread = max(self.start.y_std, self.plane.total_std / abs(self.plane.total) / 2) * math.cosh(theta0) ** 2
        ridge = 3 * self.beta / (self.speed * math.sqrt(self.t_end))

        def size(theta: np.ndarray) -> np.ndarray:
            overall = 0.3 + 0.3 * (abs(theta) - 1.5 - 0.5 * abs(theta0)).clip(0)
            fine = ridge * np.cosh(theta) ** 2 + (0.5 * abs(theta) if passage else 0)
            away = abs(theta - theta0)
            start = max(0.7 * spread, 0.01) + 0.4 * (away - 2 * spread).clip(0) if spread else 0.04 + 0.7 * away
            return scale * np.minimum(np.minimum(overall, fine), start)

        half = float(size(np.array(theta0))) / math.cosh(theta0) ** 2 / 2
        half, end = min(half, (1 - abs(y0)) / 2), max(_THETA, abs(theta0) + 3)
        sides = graded(-end, math.atanh(y0 - half), size), graded(math.atanh(y0 + half), end, size)
        return np.concatenate([[-1], *map(np.tanh, sides), [1]])

    def _around_pilot(self, axis: int, scale: float) -> np.ndarray:
        """The start is the middle of its cell. A coordinate that never moves has that cell alone."""
        pilot = self.pilot
        assert pilot is not None
        middle, (low, high) = pilot.begin[axis, 0], pilot.extent(axis, self.margin)
        if high - low <= 1e-9 * abs(middle) + 1e-100:
            return middle + 1e-6 * (abs(middle) or 1) * np.array([-1, 1])

        def size(x: np.ndarray) -> np.ndarray:
            return scale * pilot.size(axis, x)

        half = float(size(np.array([middle]))[0]) / 2
        low, high = min(low, middle - 3 * half), max(high, middle + 3 * half)
        if self.plane.pair:
            low, high = (end if abs(end) < 1 or not self.is_wall(np.sign(end)) else np.sign(end) for end in (low, high))
        elif len(self.domain) > 2 * axis:
            low, high = self.domain[2 * axis : 2 * axis + 2]
        half = min(half, (middle - low) / 2, (high - middle) / 2)
        return np.append(graded(low, middle - half, size), graded(middle + half, high, size))

    def is_wall(self, y: float) -> bool:
        """Whether a pair can never pass this y: there one momentum is zero, and no noise revives it."""
        if not self.plane.pair or abs(y) != 1:
            return False
        return not self.plane.noise_moves_y(self.plane.width * np.linspace(-4, 4, 41), np.array(y))

    def _steps(self, scale: float, passage: bool) -> list[tuple[float, float, int]]:
        """Blocks that grow threefold from a short first one, cut at the saved times."""
        first = self.first_saved / 9
        if self.plane.pair:
            contact = max(abs(self.start.x_mean), 0.01 * self.plane.width)
            first = min(first, 0.1 * contact / self.speed, 0.02 * (contact / self.beta) ** 2)
        blocks = np.append(0, np.geomspace(first, self.t_end, math.ceil(math.log(self.t_end / first, 3)) + 1))
        ends = self.times if not passage else self.times[-1:]
        apart = abs(blocks[:, None] - ends).min(axis=1) > 0.1 * blocks
        steps = []
        for a, b in pairwise(np.unique([0, *blocks[apart], *ends])):
            middle = math.sqrt(max(a, b / 3) * b)
            if self.pilot:
                size = self.pilot.step(middle) / (4 if passage else 1)  # the crossings come in one short burst
            else:
                size = math.hypot(self.beta * math.sqrt(middle), self.start.x_std) / self.speed
                if middle < 3 * (abs(self.start.x_mean) + 3 * self.plane.width) / self.speed:  # the first encounter
                    size *= 0.5
                if passage:  # after the first encounter, crossings are rare and slow
                    size = 0.5 * max(size, 0.1 * (middle - 2 * abs(self.start.x_mean) / self.speed))
            steps.append((a, b, math.ceil((b - a) / (scale * min(size, 0.2 * middle)))))
        return steps
