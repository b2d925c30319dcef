import numpy as np

from pulsons.particles._integrators.base import Increments, Integrator, System


class Midpoint(Integrator):
    """The stochastic midpoint rule, z' = z + X((z + z')/2), which the paper uses for screened noise.

    Symplectic for any Stratonovich potentials, and keeps quadratic invariants, at one implicit solve in
    (q, p) a step. Strong order 1 if the potentials commute, else 1/2; weak order 1.
    """

    name = "midpoint"
    strong_order = 1.0

    def step(
        self, system: System, q: np.ndarray, p: np.ndarray, dt: float, dw: Increments
    ) -> tuple[np.ndarray, np.ndarray]:
        dq, dp = system.solve("qp", q, p, dt * 0.5, dw.now * 0.5)
        return q + dq * 2.0, p + dp * 2.0
