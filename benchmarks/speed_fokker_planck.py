"""Fokker-Planck against the first release, and on two ranks. Five minutes, or twelve with that release."""

from harness import PYTHONS, fresh_process, table

CASES = [("gaussian", 4, 2.5), ("peakon", 4, 2.5), ("gaussian", 4, 1.0), ("peakon", 4, 1.0), ("gaussian", 8, 0.5)]
FIGURES = ("p_crossed", "p_met", "mean_first_crossing", "mean_gap")
SETUP = """
from harness import peak_megabytes, timed
from pulsons import Model, fokker_planck
kernel, p1, beta = {case}
model = Model(kernel=kernel, alpha=1 if kernel == "gaussian" else 0.5, q=[0, 10], p=[p1, 1], noise=f"{{beta}}*p2")
fokker_planck.solve(model, 10, tolerance=0.1)

def solve():
    return timed(lambda: fokker_planck.solve(model, 100))
"""
ONE_RANK = f"""
runs = []
while sum(each[0] for each in runs) < 10:
    runs.append(solve())
seconds, result = min(runs, key=lambda each: each[0])
print(seconds, peak_megabytes(), *(float(result[key + end]) for key in {FIGURES} for end in ("", "_error")))
"""
# The machine's speed drifts, so one rank and two take turns. Two whole solves side by side show what its cores allow.
TWO_RANKS = """
import time
import numpy as np
from pulsons.core.parallel import mpi
comm, gains = mpi.world(), []

def alone(works):
    with mpi.alone():
        seconds = solve()[0] if works else 0
    arrived = comm.Ibarrier()
    while not arrived.Test():
        time.sleep(0.01)
    return max(comm.allgather(seconds))

for _ in range(7):
    one, two, side_by_side = alone(comm.rank == 0), solve()[0], alone(True)
    gains.append([one / two, 2 * one / side_by_side])
if comm.rank == 0:
    print(*np.median(gains, axis=0))
"""


def main() -> None:
    rows = []
    for case in CASES:
        setup = SETUP.format(case=case)
        seconds, megabytes, *now = fresh_process(setup + ONE_RANK)
        row = [*case, seconds, round(megabytes)]
        if "de61395" in PYTHONS:
            before, _, *then = fresh_process(setup + ONE_RANK, python=PYTHONS["de61395"])
            shares = [abs(now[i] - then[i]) / (now[i + 1] + then[i + 1]) for i in range(0, len(now), 2)]
            row += [before / seconds, max(shares)]
        rows.append(row + fresh_process(setup + TWO_RANKS, ranks=2))
    released = ("against de61395", "difference/errors") * ("de61395" in PYTHONS)
    table(("kernel", "p1", "beta", "seconds", "MB", *released, "gain on two ranks", "ideal gain"), rows)


if __name__ == "__main__":
    main()
