"""The Fokker-Planck solver against the first release, and on two ranks. A minute, or eight with that release."""

import sys

from harness import PYTHONS, fresh_process, table

CASES = [("gaussian", 4, 2.5), ("peakon", 4, 2.5), ("gaussian", 4, 1.0), ("peakon", 4, 1.0), ("gaussian", 8, 0.5)]
FIGURES = ("p_crossed", "p_met", "mean_first_crossing", "mean_gap")
SOLVE = """
from mpi4py import MPI
from harness import peak_megabytes, timed
from pulsons import Model, fokker_planck
kernel, p1, beta = {case}
model = Model(kernel=kernel, alpha=1 if kernel == "gaussian" else 0.5, q=[0, 10], p=[p1, 1], noise=f"{{beta}}*p2")
fokker_planck.solve(model, 10, tolerance=0.1)
seconds, result = timed(lambda: fokker_planck.solve(model, 100))
if MPI.COMM_WORLD.rank == 0:
    print(seconds, peak_megabytes(), *(float(result[key + end]) for key in {figures} for end in ("", "_error")))
"""


def main() -> None:
    rows = []
    for case in CASES:
        script = SOLVE.format(case=case, figures=FIGURES)
        (seconds, megabytes, *now), two = (fresh_process(script, ranks, sys.executable) for ranks in (1, 2))
        row = [*case, seconds, round(megabytes), seconds / two[0]]
        if "de61395" in PYTHONS:
            before, _, *then = fresh_process(script, python=PYTHONS["de61395"])
            shares = [abs(now[i] - then[i]) / (now[i + 1] + then[i + 1]) for i in range(0, len(now), 2)]
            row += [before / seconds, max(shares)]
        rows.append(row)
    headings = ("kernel", "p1", "beta", "seconds", "MB", "gain on two ranks", "against de61395", "difference/errors")
    table(headings[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
