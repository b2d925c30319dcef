"""How often KEY_error covers the equation's value in default runs. Exits 1 if too seldom. About four minutes."""

import sys
import warnings

import numpy as np
from harness import table

from pulsons.lab.coverage import closed_form_trials, pair_trials

STUDIES = {"random pairs, against Fokker-Planck": (pair_trials, 40), "closed forms": (closed_form_trials, 60)}
COVERAGE, WIDTH = 0.95, 3.0


def main() -> int:
    warnings.simplefilter("ignore")
    rows, good = [], True
    for name, (trials_of, count) in STUDIES.items():
        runs = [list(trials_of(seed)) for seed in range(100, 100 + count)]
        # A run's figures share their paths, so the runs are the independent draws.
        shares = np.array([np.mean([trial.miss <= trial.error for trial in run]) for run in runs])
        covered, error = shares.mean(), shares.std(ddof=1) / np.sqrt(count)
        width = np.median([trial.error / trial.se for run in runs for trial in run if trial.se > 0])
        rows.append((name, count, sum(map(len, runs)), covered, error, width))
        good &= covered + 2 * error >= COVERAGE and width <= WIDTH
    table(("study", "runs", "figures", "covered", "its standard error", "median error/s.e."), rows)
    return 0 if good else 1


if __name__ == "__main__":
    sys.exit(main())
