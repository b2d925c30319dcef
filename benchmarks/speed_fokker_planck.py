"""The Fokker-Planck solver beside Monte Carlo, on two ranks, and in its slow corner. About eight minutes."""

import tempfile
import time
import warnings
from functools import partial

from harness import OVERTAKING, fresh_process, one_core, race, table, timed

from pulsons import Model, fokker_planck, particles

#: P(crossed) from an independent trial program, good to 3e-5: for `overtaking`, and for p1 = 8 with beta = 0.5.
EQUATION, SLOW_CORNER = 0.509474, 0.01926
PRELUDE = """
import numpy as np
from harness import OVERTAKING, timed
from pulsons import Model, fokker_planck
from pulsons.core.parallel import mpi
first = timed(lambda: fokker_planck.solve(Model(**OVERTAKING), 1, tolerance=0.1, first_passage=False))[0]
"""
LARGE_MESH = """
from pulsons.fokker_planck._mesh.design import Design
from pulsons.fokker_planck._problems.forward import Forward
from pulsons.fokker_planck._reduction.plane import Plane
design = Design(Plane(Model(**OVERTAKING | {"kernel": "1/(1 + x^2)"})), np.array([20.0]), None)
seconds, forward = timed(lambda: Forward(design, design.level(0.6)))
if mpi.is_root():
    print(seconds, forward.level.unknowns)
"""
SPREAD_START = """
seconds, result = timed(lambda: fokker_planck.solve(Model(**OVERTAKING, p_std=0.1), 100, first_passage=False))
if mpi.is_root():
    print(seconds, int(result.unknowns))
"""


def main() -> None:
    warnings.simplefilter("ignore")
    model, rows = Model(**OVERTAKING), []
    fokker_planck.solve(model, 1, tolerance=0.1)
    with one_core():
        for target, dt in ((1e-3, 0.01), (1e-4, 0.001)):  # steps at which the midpoint rule's bias is about the target
            start = time.process_time()
            result = fokker_planck.solve(model, 100, tolerance=target, first_passage=False)
            cpu = time.process_time() - start
            seconds, sample = timed(
                partial(
                    particles.simulate,
                    model,
                    100,
                    dt=dt,
                    paths=20_000,
                    integrator="midpoint",
                    check_step=False,
                    samples=0,
                    times=[100],
                )
            )
            sampling = seconds * (float(sample["p_crossed_se"]) / target) ** 2
            rows.append(
                (
                    target,
                    cpu,
                    abs(float(result["p_crossed"]) - EQUATION),
                    float(result["p_crossed_error"]),
                    round(sampling),
                )
            )
    table(("tolerance", "CPU s", "error", "estimate", "Monte Carlo s, scaled to that standard error"), rows)

    rows = []
    for name, script in (("one large mesh", LARGE_MESH), ("a spread in total momentum", SPREAD_START)):
        runs = race(
            {
                str(n): lambda n=n, script=script: tuple(fresh_process(PRELUDE + script, n, OMP_NUM_THREADS="1"))
                for n in (1, 2)
            },
            2,
        )
        rows.append((name, round(runs["1"][1]), runs["1"][0], runs["2"][0], runs["1"][0] / runs["2"][0]))
    table(("problem", "unknowns", "one rank, s", "two ranks, s", "speed-up"), rows)

    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (fresh_process(PRELUDE + "print(first)", PULSONS_CACHE=folder)[0] for _ in range(2))
    print(f"Compiling the forms, once for all models, took {cold - warm:.1f} s.\n")
    seconds, result = timed(lambda: fokker_planck.solve(model.replace(p=[8, 1], parameters={"beta": 0.5}), 100))
    row = (
        "p1 = 8, beta = 0.5",
        int(result["unknowns"]),
        seconds,
        abs(float(result["p_crossed"]) - SLOW_CORNER),
        float(result["p_crossed_error"]),
    )
    table(("slow corner", "unknowns", "s", "error", "estimate"), [row])


if __name__ == "__main__":
    main()
