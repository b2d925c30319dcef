from pulsons.core.jit.values import Value
from pulsons.particles._forces.layout import Field
from pulsons.particles._forces.system import System
from pulsons.particles._integrators.base import Increments, Integrator


class Midpoint(Integrator):
    """The stochastic midpoint rule, z' = z + X((z + z')/2), which the paper uses for screened noise.

    Symplectic for any Stratonovich potentials, and keeps quadratic invariants, at one implicit solve in
    (q, p) a step. Strong order 1 if the potentials commute, else 1/2; weak order 1.
    """

    name = "midpoint"
    strong_order = 1.0

    def step(self, system: System, q: Field, p: Field, dt: Value, dw: Increments) -> tuple[Field, Field]:
        dq, dp = system.solve("qp", q, p, dt * 0.5, dw.now * 0.5)
        return q + dq * 2.0, p + dp * 2.0
