"""Time to accuracy for a pair, beside its peers. It redraws the manual's picture. About three minutes."""

import cProfile
import pstats
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peers
from harness import OVERTAKING, PYTHONS, best_of, fresh_process, one_core, race, table, timed
from matplotlib.figure import Figure

from pulsons import Model, particles

#: The equation's P(crossed), from tests/reference.py.
EQUATION = {"gaussian": 0.509474, "peakon": 0.688618}
MODELS = {"gaussian": Model(**OVERTAKING), "peakon": Model(**OVERTAKING | {"kernel": "peakon", "alpha": 0.5})}
PATHS, SVI_PATHS, PEER_PATHS = 200_000, 50_000, 4000
FINAL: dict[str, Any] = {"times": [100], "samples": 0}
SVI: dict[str, Any] = {"integrator": "svi", "check_step": False}
TINY = "particles overtaking --set t_end=1 --set particles.paths=100 --force --out"
MEMORY = """
from harness import OVERTAKING, peak_megabytes, timed
from pulsons import Model, particles
print(timed(lambda: particles.simulate(Model(**OVERTAKING), 100, paths=1_000_000, times=[100]))[0], peak_megabytes())
"""


def ours(kernel: str, paths: int, seed: int = 1, **settings: Any) -> Any:
    return particles.simulate(MODELS[kernel], 100, paths=paths, seed=seed, threads=1, **settings)


def against_the_adaptive_loop() -> None:
    rows = []
    for kernel, exact in EQUATION.items():
        rivals = {"ours": partial(ours, kernel, PATHS, **FINAL), "loop": partial(peers.adaptive_numba, PATHS, kernel)}
        runs = race({name: partial(timed, work) for name, work in rivals.items()}, 2)
        (own, result), (loop, (crossed, *_)) = runs["ours"], runs["loop"]
        rows.append((kernel, own, float(result["p_crossed"]) - exact, loop, crossed - exact, loop / own))
    table(("200,000 paths", "pulsons, s", "its miss", "Numba loop, s", "its miss", "speed-up"), rows)


def against_diffrax() -> None:
    euler, shark = peers.diffrax_solver(), peers.diffrax_solver(additive=True, dt=0.04)
    per_path = [best_of(partial(solver, PEER_PATHS), 1) / PEER_PATHS for solver in (euler, shark)]
    print(f"diffrax's ShARK at dt = 0.04 would take {per_path[1] * PATHS:.0f} s for 200,000 paths.\n")
    rows = []
    for name, settings in (("101 times", SVI), ("final time", SVI | FINAL), ("with KEY_error", {"integrator": "svi"})):
        seconds = best_of(partial(ours, "gaussian", SVI_PATHS, **settings))
        rows.append((name, seconds, per_path[0] * SVI_PATHS / seconds))
    table(("svi, 50,000 paths", "seconds", "against diffrax's Euler"), rows)
    profile = cProfile.Profile()
    profile.runcall(ours, "gaussian", SVI_PATHS, **SVI)
    own_times: dict[tuple, tuple] = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    compiled = sum(
        entry[2] for (file, _, name), entry in own_times.items() if "compiler" in file and name == "__call__"
    )
    print(f"Python takes {1 - compiled / sum(entry[2] for entry in own_times.values()):.0%} of that run.\n")


def error_against_time() -> None:
    """The error is a run's standard error together with the bias, which is measured over several seeds."""
    figure = Figure(figsize=(6.2, 4), layout="constrained")
    ax, exact = figure.subplots(), EQUATION["peakon"]
    curves = {
        ("pulsons, default", "o-"): lambda paths, seed: ours("peakon", paths, seed, **FINAL).p_crossed,
        ("the paper's svi, Δt = 0.02", "s--"): lambda paths, seed: (
            ours("peakon", paths, seed, **SVI, **FINAL).p_crossed
        ),
        ("scalar adaptive Numba loop", "^:"): lambda paths, seed: peers.adaptive_numba(paths, "peakon", seed)[0],
    }
    for (label, style), crossed in curves.items():
        crossed(64, 1)
        points = []
        for paths in (2000, 10_000, 50_000, 200_000):
            seconds, value = np.mean([timed(partial(crossed, paths, seed)) for seed in range(1, 7)], axis=0)
            points.append((seconds, np.sqrt((value - exact) ** 2 + exact * (1 - exact) / paths)))
        print(f"{label}, 200,000 paths: {seconds:.2f} s and a miss of {value - exact:.4f}, as means of six seeds.")
        ax.loglog(*zip(*points), style, label=label)
    ax.set(xlabel="CPU seconds", ylabel="root mean square error of P(crossed)", title="overtaking-peakons")
    ax.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "pictures" / "time-to-accuracy.png", dpi=110)


def start_up() -> None:
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            name: [python, "-m", "pulsons", *TINY.split(), folder, *["--no-plot"] * (python == sys.executable)]
            for name, python in PYTHONS.items()
        }
        run = partial(subprocess.run, capture_output=True, check=True, cwd=folder)
        runs = race({name: partial(timed, partial(run, words)) for name, words in commands.items()})
    table(("a tiny command", "seconds"), [(name, run[0]) for name, run in runs.items()])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with one_core():
        for study in (against_the_adaptive_loop, against_diffrax, error_against_time, start_up):
            study()
    table(("a million paths, two cores: seconds", "peak MB"), [fresh_process(MEMORY)])
