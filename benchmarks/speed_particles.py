"""Time to accuracy for a pair, beside its peers. It redraws the manual's picture. About two minutes."""

import cProfile
import pstats
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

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


def ours(kernel: str, paths: int, **settings: Any) -> Any:
    return particles.simulate(MODELS[kernel], 100, paths=paths, seed=1, threads=1, **settings)


def against_the_adaptive_loop() -> None:
    rows = []
    for kernel, exact in EQUATION.items():
        rivals = {"ours": partial(ours, kernel, PATHS, **FINAL), "loop": partial(peers.adaptive_numba, PATHS, kernel)}
        runs = race({name: partial(timed, work) for name, work in rivals.items()}, 2)
        (own, result), (loop, (crossed, *_)) = runs["ours"], runs["loop"]
        rows.append((kernel, own, float(result["p_crossed"]) - exact, loop, crossed - exact, loop / own))
    table(("200,000 paths", "pulsons, s", "its miss", "Numba loop, s", "its miss", "speed-up (target 5)"), rows)


def against_diffrax() -> None:
    euler, shark = peers.diffrax_solver(), peers.diffrax_solver(additive=True, dt=0.04)
    per_path = [best_of(partial(solver, PEER_PATHS), 1) / PEER_PATHS for solver in (euler, shark)]
    print(f"diffrax's ShARK at dt = 0.04 would take {per_path[1] * PATHS:.0f} s for 200,000 paths.\n")
    rows = []
    for name, settings in (("101 times", SVI), ("final time", SVI | FINAL), ("with KEY_error", {"integrator": "svi"})):
        seconds = best_of(partial(ours, "gaussian", SVI_PATHS, **settings))
        rows.append((name, seconds, per_path[0] * SVI_PATHS / seconds))
    table(("svi, 50,000 paths", "seconds", "against diffrax's Euler (target 50)"), rows)
    profile = cProfile.Profile()
    profile.runcall(ours, "gaussian", SVI_PATHS, **SVI)
    own_times: dict[tuple, tuple] = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    compiled = sum(
        entry[2] for (file, _, name), entry in own_times.items() if "compiler" in file and name == "__call__"
    )
    print(
        f"Python takes {1 - compiled / sum(entry[2] for entry in own_times.values()):.0%} of that run (target 10%).\n"
    )


def error_against_time() -> None:
    figure = Figure(figsize=(6.2, 4), layout="constrained")
    ax, exact = figure.subplots(), EQUATION["peakon"]
    curves = {"pulsons, default": ("o-", FINAL), "the paper's svi, Δt = 0.02": ("s--", SVI | FINAL)}
    counts = (2000, 10_000, 50_000, 250_000)

    def error(value: float, paths: int, bias: float = 0.0) -> float:
        return float((bias**2 + value * (1 - value) / paths) ** 0.5)

    for label, (style, settings) in curves.items():
        ours("peakon", 64, **settings)
        runs = [timed(partial(ours, "peakon", paths, **settings)) for paths in counts]
        bias = float(runs[-1][1]["p_crossed"]) - exact
        ax.loglog([run[0] for run in runs], [error(exact, paths, bias) for paths in counts], style, label=label)
    runs = [timed(partial(peers.adaptive_numba, paths, "peakon")) for paths in counts]
    errors = [error(exact, paths, runs[-1][1][0] - exact) for paths in counts]
    ax.loglog([run[0] for run in runs], errors, "^:", label="scalar adaptive Numba loop")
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
