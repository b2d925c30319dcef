"""How long a path's next step may be.

Every bound is a time in which something changes by a good part of itself, and the step is `fineness` times the least.
So one number refines the near field and the far field together, in any unit of time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.records import Real, Record
from pulsons.core.jit.values import TRUTH, Number, Value, row, where
from pulsons.core.model.model import Model
from pulsons.particles._forces.layout import Field, Place, norm
from pulsons.particles._forces.system import System

#: The fineness at which the next four constants hold. All grow stricter as it falls.
_USUAL = 0.2
#: Outside the core, the distance to it is at least so many of a step's standard deviations, and of its drifts.
#: Less makes steps longer, and more of them are taken back.
_CLEAR_OF_NOISE, _CLEAR_OF_DRIFT = 2.6, 2.0
#: A long step stands if its bridge enters the core with a chance below exp(-this). More takes more steps back.
_UNLIKELY = 7.0
#: Round-off must not make a step that was chosen for the core seem too long for it.
_SLACK = 1.001
#: A noisy pair that is parting where the kernel is below this share of its peak no longer needs its drift followed.
_QUIET = 1e-5
#: Far apart, a pair's speed counts as their relative speed plus this share of both, which their pull may add.
_FAR_SPEED = 0.25
#: A kink scales the step by the first of these at contact. That grows by the second for each width, up to the third.
_AT_KINK, _KINK_RECOVERY, _PAST_KINK = 0.5, 3.0, 2.0
#: The rates from second derivatives count so many times: of the noise, and of a Hamiltonian of the user's own.
_CURVED_NOISE, _CURVED_DRIFT = 4.0, 3.0
#: A change of momentum is measured against this share of the largest, at least.
_LEAST_MOMENTUM = 0.01
#: A rate that falls is believed by this share a step, so that its chance zeros do not let a long step through.
_MEMORY = 0.7
#: A run has at least so many times 1/fineness steps: if free flight is exact, and if not.
_FEWEST_EXACT, _FEWEST = 2, 16


class Scales(Record):
    fineness: Real
    #: A time that bounds all others.
    longest: Real
    #: The kernel's width, core and peak, and the distance beyond which a parting pair is left alone.
    width: Real
    core: Real
    peak: Real
    quiet: Real
    #: The far field's clearances, the first one squared.
    clear_of_noise: Real
    clear_of_drift: Real
    unlikely: Real


def scales_for(model: Model, fineness: float, duration: float, exact_flight: bool) -> Scales:
    """The chance of a visit to the core falls exponentially with the clearance, which so need grow only slowly."""
    kernel, finer = model.kernel, _USUAL / fineness
    return Scales(
        fineness=fineness,
        longest=duration / (_FEWEST_EXACT if exact_flight else _FEWEST),
        width=kernel.width if kernel else 1.0,
        core=kernel.falls_below(1 / math.e) if kernel else math.inf,
        peak=kernel.peak if kernel else 0.0,
        quiet=kernel.falls_below(_QUIET / finer**4 * model.is_random) if kernel else math.inf,
        clear_of_noise=_CLEAR_OF_NOISE**2 * finer ** (1 / 3),
        clear_of_drift=_CLEAR_OF_DRIFT * max(finer, finer ** (1 / 3)),
        unlikely=_UNLIKELY * finer ** (1 / 3),
    )


class _Pair(NamedTuple):
    gap: np.ndarray
    distance: Value
    #: In free flight: their relative velocity, the sum of their speeds, and the speed of their sum.
    relative: np.ndarray
    both: Value
    common: Value
    #: The variance rates of the gap, and of the difference of their momenta.
    spread: Value
    kicks: Value

    @property
    def speed(self) -> Value:
        return norm(self.relative) + _FAR_SPEED * self.both


@dataclass
class StepRule:
    """`head_on`: momenta may oppose each other. `crowded`: a pulson may feel several others at once."""

    system: System
    scales: Scales
    kinked: bool
    head_on: bool
    crowded: bool

    def __post_init__(self) -> None:
        #: The rates at which noise spreads each pulson's position and momentum.
        self.variance = self.system.layout.array(2)

    def __call__(self, q: Field, p: Field, pace: Value) -> tuple[Value, Value]:
        """The step, and the pace to remember if it is taken."""
        structure = self.system.structure
        rate: Number = 1.0 / self.scales.longest
        if structure.kernel is None or not structure.additive:
            pace = ops.maximum(_MEMORY * pace, self._own_rate(q, p))
            rate = ops.maximum(rate, pace)
        if structure.kernel is not None and not structure.single:
            rate = ops.maximum(rate, self._encounter_rate(q, p))
        return self.scales.fineness / rate + self.system.layout.variable(0.0).get(), pace

    def _own_rate(self, q: Field, p: Field) -> Value:
        """From the second derivatives of the potentials, and of H if it is the user's own."""
        system, layout = self.system, self.system.layout
        each, named = layout.array(1), layout.variable(0.0)
        each.clear()
        for noise in system.noises():
            for here in noise.places():
                curvature = noise.curvature(noise.known(q, p, here))
                if noise.term.repeat == "once":
                    named.add(curvature)
                else:
                    each.add(here, [curvature])
        rate = _CURVED_NOISE * (layout.largest(each.first) + named.get())
        if system.structure.kernel is None:
            rate = rate + _CURVED_DRIFT * ops.sqrt(system.own.curvature(system.own.known(q, p, Place(0))))
        return rate

    def _encounter_rate(self, q: Field, p: Field) -> Value:
        system, layout, scales = self.system, self.system.layout, self.scales
        variance = self.variance
        variance.clear()
        for noise in system.noises(transport=False):  # transport noise only stretches a gap, at its own rate
            noise.add_variance(variance, q, p)
        rate = layout.variable(self._crowd_rate(q, p) if self.crowded else 0.0)
        if system.structure.few:
            for a, b in layout.pairs():
                rate.set(ops.maximum(rate.get(), self._pair_rate(q, p, a, b)))
            return rate.get()
        spread, kicks = layout.largest_of(lambda place: list(variance.at(place)), 2)  # some pair is always near
        noise_rate = 2.0 * spread / (scales.width * scales.width) / (_AT_KINK if self.kinked else 1.0)
        return ops.maximum(rate.get(), ops.maximum(noise_rate, self._kick_rate(2.0 * kicks, scales.width)))

    def _kick_rate(self, kicks: Value, distance: Value) -> Number:
        """Kicks to the momenta, of this variance rate, spread a position as the cube of the time."""
        if not self.system.structure.kicks:
            return 0.0
        reach = self.scales.peak / distance
        return ops.power(kicks * reach * reach, 1 / 3)

    def _crowd_rate(self, q: Field, p: Field) -> Value:
        """How fast the others move a pulson across the kernel, and change its momentum.

        Among many, where no pair is looked at, its own flight counts too.
        """
        velocity, force = self.system.field(q, p, 1.0, None)
        layout, moved = self.system.layout, velocity - p * self.scales.peak
        least = _LEAST_MOMENTUM * layout.largest(lambda place: norm(p.at(place)))

        def rate(place: Place) -> Value:
            speed = norm(velocity.at(place))
            speed = ops.minimum(speed, norm(moved.at(place))) if self.system.structure.few else 2.0 * speed
            return speed / self.scales.width + norm(force.at(place)) / (norm(p.at(place)) + least)

        return layout.largest(rate)

    def _pair(self, q: Field, p: Field, a: Place, b: Place) -> _Pair:
        gap, peak = row(self.system.gap(q, a, b)), self.scales.peak
        spread, kicks = self.variance.at(a) + self.variance.at(b)
        both, common = (norm(p.at(a)) + norm(p.at(b))) * peak, norm(p.at(a) + p.at(b)) * peak
        return _Pair(gap, norm(gap), (p.at(b) - p.at(a)) * peak, both, common, spread, kicks)

    def _near_rate(self, pair: _Pair) -> Value:
        """The rate inside the core."""
        per_width, speed = 1.0 / self.scales.width, pair.both
        if self.head_on and not self.kinked:  # under a smooth kernel, opposite momenta cancel as they close in
            at_present = pair.common + pair.both * ops.minimum(pair.distance * per_width, 1.0)
            rate = ops.maximum(pair.spread * per_width, at_present) * per_width
            wander = ops.sqrt(pair.spread * self.scales.fineness / (rate + 1e-300))
            speed = ops.minimum(pair.both, pair.common + pair.both * (pair.distance + wander) * per_width)
        rate = ops.maximum(pair.spread * per_width, speed) * per_width
        if self.kinked:
            return rate / ops.minimum(_AT_KINK + _KINK_RECOVERY * per_width * pair.distance, _PAST_KINK)
        return rate

    def _pair_rate(self, q: Field, p: Field, a: Place, b: Place) -> Value:
        scales, pair = self.scales, self._pair(q, p, a, b)
        clearance, speed = pair.distance - scales.core, pair.speed
        diffusing = pair.spread * scales.clear_of_noise
        if not self.system.structure.periodic:
            # A pair that parts at the speed v ever comes back with the chance exp(-2 v clearance/spread).
            parting = sum(pair.gap * pair.relative)
            speed = where((pair.distance > scales.quiet) & (parting >= 0), 0.0, speed)
            diffusing = where(4.0 * parting * clearance > scales.unlikely * pair.spread * pair.distance, 0.0, diffusing)
        per_clearance = 1.0 / clearance
        far = ops.maximum(diffusing * per_clearance, speed * scales.clear_of_drift) * per_clearance * scales.fineness
        rate = ops.minimum(self._near_rate(pair), where(clearance > 0, far, math.inf))
        return ops.maximum(rate, self._kick_rate(pair.kicks, ops.maximum(scales.width, clearance)))

    def strayed(self, q: Field, p: Field, shaken: Field, dt: Value) -> Value | bool:
        """Whether a step too long for the core may have entered it. `shaken` is q at the end of its noise.

        Such a step is taken back and halved. That refines the same Brownian path, so the law does not change.
        """
        system, scales, structure = self.system, self.scales, self.system.structure
        if structure.kernel is None or not structure.few or structure.single or not structure.bundles:
            return False
        strayed = system.layout.variable(False, TRUTH)
        for a, b in system.layout.pairs():
            pair, moved = self._pair(q, p, a, b), shaken - q
            direction = (
                pair.gap * (1.0 / pair.distance) if len(pair.gap) > 1 else row([where(pair.gap[0] < 0, -1.0, 1.0)])
            )
            landed = pair.distance + sum((moved.at(b) - moved.at(a)) * direction)
            for length in system.lengths or ():
                landed = ops.minimum(landed, length - landed)
            clearance = landed - scales.core
            unseen = 2.0 * (pair.distance - scales.core) * clearance > scales.unlikely * pair.spread * dt
            followed = (landed > scales.quiet) | (0.5 * scales.clear_of_drift * pair.speed * dt < clearance)
            clear = unseen & followed & (clearance > 0)
            strayed.set(strayed.get() | (~clear & (dt * self._near_rate(pair) > _SLACK * scales.fineness)))
        return strayed.get()
