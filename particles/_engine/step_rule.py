"""How long a path's next step may be. It depends on the state alone, never on the increment that is to come.

Every bound is a time in which something changes by a good part of itself, and the step is `fineness` times the least.
So one number refines the near field and the far field together, in any unit of time.
"""

import math
from dataclasses import dataclass

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.records import Real, Record
from pulsons.core.jit.values import Number, Value, row, where
from pulsons.particles._forces.layout import Array, Field, Place, norm
from pulsons.particles._forces.system import System

#: Outside the core, a step's noise and drift may use these shares of what the distance to it would allow.
#: Larger shares save steps, and let paths jump into the core unseen.
_FAR_NOISE, _FAR_DRIFT = 0.3, 1.25
#: Far apart, a pair's speed counts as their relative speed plus this share of both, which their pull may add.
_FAR_SPEED = 0.125
#: A kink at contact shortens the step to this share, and it recovers at this rate for each kernel's width.
_AT_KINK, _KINK_RECOVERY = 0.25, 1.5
#: Noise that turns or stretches the state counts this many times its rate, as its error is of lower order.
_CURVED_NOISE = 2.0
#: A change of momentum is measured against this share of the largest, at least.
_LEAST_MOMENTUM = 0.01
#: A rate that falls is believed by this share a step, so that its chance zeros do not let a long step through.
_MEMORY = 0.7


class Scales(Record):
    fineness: Real
    #: A time that bounds all others.
    longest: Real
    #: The kernel's width, core and peak.
    width: Real
    core: Real
    peak: Real


@dataclass(frozen=True)
class StepRule:
    """`head_on`: momenta may oppose each other. `crowded`: a pulson may feel several others at once."""

    system: System
    scales: Scales
    kinked: bool
    head_on: bool
    crowded: bool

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
            rate = rate + ops.sqrt(system.own.curvature(system.own.known(q, p, Place(0))))
        return rate

    def _encounter_rate(self, q: Field, p: Field) -> Value:
        system, layout, scales = self.system, self.system.layout, self.scales
        variance = layout.array(1)
        variance.clear()
        for noise in system.noises(transport=False):  # transport noise only stretches a gap, at its own rate
            noise.add_variance(variance, q, p)
        rate = layout.variable(self._crowd_rate(q, p) if self.crowded else 0.0)
        if system.structure.few:
            for a, b in layout.pairs():
                rate.set(ops.maximum(rate.get(), self._pair_rate(q, p, variance, a, b)))
            return rate.get()
        spread = layout.largest(variance.first)  # among many, some pair is always near
        noise_rate = 2.0 * spread / (scales.width * scales.width) / (_AT_KINK if self.kinked else 1.0)
        return ops.maximum(rate.get(), noise_rate)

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

    def _pair_rate(self, q: Field, p: Field, variance: Array, a: Place, b: Place) -> Value:
        system, scales, per_width = self.system, self.scales, 1.0 / self.scales.width
        gap, relative = row(system.gap(q, a, b)), (p.at(b) - p.at(a)) * scales.peak
        distance, spread = norm(gap), variance.first(a) + variance.first(b)
        both = (norm(p.at(a)) + norm(p.at(b))) * scales.peak
        if self.head_on and not self.kinked:  # under a smooth kernel, opposite momenta cancel as they close in
            common = norm(p.at(a) + p.at(b)) * scales.peak
            guess = ops.maximum(spread * per_width, common + both * ops.minimum(distance * per_width, 1.0)) * per_width
            wander = ops.sqrt(spread * scales.fineness / (guess + 1e-300))
            both = ops.minimum(both, common + both * (distance + wander) * per_width)
        near = ops.maximum(spread * per_width, both) * per_width
        if self.kinked:
            near = near / ops.minimum(_AT_KINK + _KINK_RECOVERY * per_width * distance, 1.0)

        speed = norm(relative) + _FAR_SPEED * both
        if not system.structure.periodic:  # a pair that is out of reach and parting can only come back by noise
            speed = where((distance > system.numbers.reach) & (sum(gap * relative) >= 0), 0.0, speed)
        per_clearance = 1.0 / (distance - scales.core)
        far = ops.maximum(spread * per_clearance * (1 / _FAR_NOISE), speed * (1 / _FAR_DRIFT)) * per_clearance
        return ops.minimum(near, where(distance > scales.core, far, math.inf))
