"""The grid solver beside a Fourier solver, and the cost of a step as the problem grows. About a minute."""

from functools import partial

import numpy as np
import peers
from harness import one_core, race, table, timed

from pulsons import Model, particles, spde

COLLISION = Model(length=40, q=[5, 12], p=[2, 1])
TARGET = 2e-2
SIZES = [n * 2**k for k in range(7, 12) for n in (4, 5, 6)]


def grid(points: int) -> np.ndarray:
    return spde.solve(COLLISION, 12, points=points, dt=0.5, times=[12], check_resolution=False)["u"].values[0, -1]


def fourier(points: int) -> np.ndarray:
    x = np.arange(points) * 40 / points
    return peers.fourier_collision(COLLISION.p @ np.cosh(abs(x - COLLISION.q[:, None]) - 20) / np.sinh(20), 12, 40)


def main() -> None:
    exact = particles.simulate(COLLISION, 12, dt=0.001, integrator="midpoint").isel(sample=0, sample_time=-1)
    rows = []
    for name, solver in (("pulsons", grid), ("Fourier", fourier)):
        for points in SIZES:
            seconds, u = timed(partial(solver, points))
            reference = particles.velocity(exact, np.arange(points) * 40 / points).values
            if (error := float(np.linalg.norm(u - reference) / np.linalg.norm(reference))) <= TARGET:
                break
        rows.append((name, points, error, min(seconds, timed(partial(solver, points))[0])))
    table(("solver", "points", "error", "seconds"), rows)
    print(f"To an error of {TARGET:g}, pulsons is {rows[1][3] / rows[0][3]:.0f} times as fast.\n")

    def grid_steps(points: int, steps: int) -> None:  # steps this short need no substeps
        spde.solve(COLLISION, steps * 5e-4, points=points, dt=5e-4, times=[], check_resolution=False)

    def peakon_steps(count: int, steps: int) -> None:
        particles.simulate(
            Model(length=40, u0="sech((x - 10)/2)"),
            steps * 0.005,
            dt=0.005,
            count=count,
            integrator="midpoint",
            times=[],
            samples=0,
        )

    for what, work, sizes, steps in (
        ("grid points", grid_steps, (1280, 5120, 20_480), 1000),
        ("peakons", peakon_steps, (1000, 10_000, 100_000), 50),
    ):
        rows = []
        for size in sizes:  # the difference of two runs leaves their set-up out
            runs = race({str(k): partial(timed, partial(work, size, k * steps)) for k in (1, 2)})
            step = (runs["2"][0] - runs["1"][0]) / steps
            rows.append((size, step * 1e3, step * 1e9 / size))
        table((what, "ms per step", "ns per step and each"), rows)


if __name__ == "__main__":
    with one_core():
        main()
