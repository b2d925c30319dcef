"""The particle solver beside its peers, on `overtaking`. Exits 1 if their answers differ. About eight minutes."""

import math
import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import peers
from harness import OVERTAKING, fresh_process, one_core, race, table, timed

from pulsons import Model, particles, sweep
from pulsons.core.store.results import unwarned

PATHS, PEER_PATHS = 50_000, 10_000
#: The equation's P(crossed). Any first-order scheme at dt = 0.02 may be off by about dt.
EQUATION = 0.509474
TINY = "particles overtaking --set t_end=1 --set particles.paths=100"
ALONE = """
from pathlib import Path
from harness import OVERTAKING, timed
from pulsons import Model, particles
from pulsons.core.parallel import mpi
model = Model(**OVERTAKING)
first = timed(lambda: particles.simulate(model, 1, paths=64))[0]
seconds, result = timed(lambda: particles.simulate(model, 100, paths={paths}, seed=1, threads=1))
if mpi.is_root():
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]  # ru_maxrss counts the parent too
    print(seconds, float(result.p_crossed), first, int(peak) / 1e3)
"""


def ours(cores: int, **settings: Any) -> tuple[float, float]:
    def work() -> float:
        return float(
            particles.simulate(Model(**OVERTAKING), 100, paths=PATHS, seed=1, threads=cores, **settings)["p_crossed"]
        )

    return on_one_core(work) if cores == 1 else timed(work)


def on_one_core(work: Any, scale: float = 1.0) -> tuple[float, float]:
    with one_core():
        seconds, answer = timed(work)
    return scale * seconds, answer


def on_ranks(ranks: int) -> tuple[float, float]:
    seconds, answer, *_ = fresh_process(ALONE.format(paths=4 * PATHS), ranks)
    return seconds / 4, answer


@unwarned()  # its steps are long, as the paper's are
def campaign() -> None:
    over = {"model.p1": [8, 4, 2, 1], "parameters.beta": np.arange(14) / 2}
    for kernel, alpha in (("gaussian", 1.0), ("peakon", 0.5)):
        model = Model(**OVERTAKING | {"kernel": kernel, "alpha": alpha})
        sweep("particles", model, 100, over, per_path=False, paths=PATHS, seed=1, threads=1, samples=0, times=[100])


def main() -> int:
    others = {
        "scalar Numba": peers.scalar_numba,
        "scalar Numba, cut-off": peers.scalar_numba_with_cutoff,
        "NumPy": peers.vectorised_numpy,
    }
    with one_core():  # JAX sizes its thread pool now
        if find_spec("diffrax"):
            others["diffrax"] = peers.diffrax_solver()
        else:
            print("diffrax is missing: pip install diffrax jax (the `peers` group).\n")
        first_calls = {name: timed(partial(peer, PEER_PATHS))[0] for name, peer in others.items()}
    rivals = {
        name: partial(on_one_core, partial(peer, PEER_PATHS), PATHS / PEER_PATHS) for name, peer in others.items()
    }
    own = {
        "pulsons": partial(ours, 1),
        "pulsons, final time only": partial(ours, 1, times=[100], samples=0),
        "pulsons, no leaps": partial(ours, 1, leap=False),
        "pulsons, no leaps, two cores": partial(ours, 2, leap=False),
        "pulsons, two cores": partial(ours, 2),
    }
    more = {
        "pulsons, midpoint": partial(ours, 1, integrator="midpoint"),
        "one rank": partial(on_ranks, 1),
        "two ranks": partial(on_ranks, 2),
    }
    results = race(rivals | own | more, 8)
    time = {name: seconds for name, (seconds, _) in results.items()}
    table(
        ("50,000 paths", "seconds", "ns per path and step", "P(crossed)"),
        [(name, s, s * 1e9 / PATHS / 5000, f"{p:.4f}") for name, (s, p) in results.items()],
    )

    time["campaign, per run"] = on_one_core(campaign, 1 / 112)[0]
    targets = [
        ("diffrax", "pulsons", 50),
        ("diffrax", "pulsons, final time only", 50),
        ("scalar Numba", "pulsons", 8),
        ("scalar Numba", "pulsons, no leaps", 2),
        ("scalar Numba", "campaign, per run", 4),
        ("scalar Numba, cut-off", "pulsons", 8),
        ("scalar Numba, cut-off", "pulsons, no leaps", 2),
        ("scalar Numba, cut-off", "campaign, per run", 4),
        ("NumPy", "pulsons, no leaps", 3),
        ("pulsons, no leaps", "pulsons, no leaps, two cores", 1.7),
        ("one rank", "two ranks", 1.8),
    ]
    table(
        ("this", "against", "times as fast", "target"),
        [(b, a, time[a] / time[b], goal) for a, b, goal in targets if a in time],
    )
    print(f"The campaign of 112 runs took {112 * time['campaign, per run']:.0f} s on one core.\n")

    sizes = {paths: fresh_process(ALONE.format(paths=paths)) for paths in (50_000, 500_000, 1_000_000)}
    table(("paths", "seconds", "peak MB"), [(paths, row[0], round(row[3])) for paths, row in sizes.items()])
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (fresh_process(ALONE.format(paths=1), PULSONS_CACHE=folder)[2] for _ in range(2))
        tiny = [sys.executable, "-m", "pulsons", *TINY.split(), "--force", "--out", folder]
        command = min(timed(partial(subprocess.run, tiny, capture_output=True, check=True))[0] for _ in range(3))
    compiles = [
        (f"compile, {name}", first_calls[name] - time[name] * PEER_PATHS / PATHS)
        for name in ("scalar Numba", "diffrax")
        if name in time
    ]
    table(
        ("start-up", "seconds"),
        [("compile, pulsons", cold - warm), *compiles, ("a tiny run of the command, warm cache", command)],
    )

    error = 4 * math.sqrt(0.25 / PEER_PATHS)
    same = len({results[name][1] for name in own}) == 1 and results["one rank"][1] == results["two ranks"][1]
    same &= np.ptp([results[name][1] for name in others]) < math.sqrt(2) * error
    same &= all(abs(answer - EQUATION) < error + peers.DT for _, answer in results.values())
    print("All give the same answer." if same else "THE ANSWERS DIFFER.")
    return 0 if same else 1


if __name__ == "__main__":
    sys.exit(main())
