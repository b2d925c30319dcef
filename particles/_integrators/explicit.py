from typing import NamedTuple

from pulsons.core.jit.values import Number, Value, where
from pulsons.particles._forces.generators import same
from pulsons.particles._forces.layout import Field
from pulsons.particles._forces.system import System


class _Stage(NamedTuple):
    """A stage's slope counts with `weight`, and leads `reach` of the way to the next stage."""

    weight: Number
    reach: Number


_MIDPOINT = (_Stage(0.0, 0.5), _Stage(1.0, 0.0))
_CLASSICAL = (_Stage(1 / 6, 0.5), _Stage(1 / 3, 0.5), _Stage(1 / 3, 1.0), _Stage(1 / 6, 0.0))


class ExplicitSplitting:
    """The method of chosen steps: half a drift, the noise, and half a drift, by Runge-Kutta rules.

    A step that varies is not symplectic in any case, so nothing is lost by solving no equations. Total momentum is
    kept. Without noise this is the classical rule of order 4. With it, the weak order is 2 for additive noise or one
    process, and 1 in general. Pulsons then drift by the midpoint rule, as the splitting's own error is the larger.
    """

    def begin(self, system: System, q: Field, p: Field, dt: Value, dw: Field) -> tuple[Field, Field]:
        """Up to the end of the noise."""
        if not system.structure.bundles:
            return _flow(system, (q, p), dt, None, _CLASSICAL)
        q, p = _half_drift(system, q, p, dt)
        if not system.structure.additive:
            return _flow(system, (q, p), 0, dw, _CLASSICAL)
        dq, dp = system.field(q, p, 0, dw)
        return q + dq, p + dp

    def finish(self, system: System, q: Field, p: Field, dt: Value) -> tuple[Field, Field]:
        return _half_drift(system, q, p, dt) if system.structure.bundles else (q, p)


def _half_drift(system: System, q: Field, p: Field, dt: Value) -> tuple[Field, Field]:
    return _flow(system, (q, p), dt * 0.5, None, _CLASSICAL if system.structure.kernel is None else _MIDPOINT)


def _flow(
    system: System, start: tuple[Field, Field], dt: Number, dw: Field | None, stages: tuple[_Stage, ...]
) -> tuple[Field, Field]:
    """One Runge-Kutta step along X, by a rule in which each stage leads to the next alone."""
    here, end = [system.kept(each) for each in start], [system.kept(each) for each in start]
    for number in system.layout.range(0, len(stages)):
        weight, reach = (
            sum(where(same(number, k), value, 0.0) for k, value in enumerate(column)) for column in zip(*stages)
        )
        for half, slope in enumerate(system.field(here[0], here[1], dt, dw)):
            end[half].assign(end[half] + slope * weight)
            here[half].assign(start[half] + slope * reach)
    return end[0], end[1]
