"""Does noise create peakons, or only change their speeds? The spectrum under three noises. About a minute."""

import warnings

import numpy as np
from harness import table

from pulsons import Scenario, spde, spectrum
from pulsons.core.moments import estimate

#: Each noise's Matérn amplitude. Additive noise is weaker, since it acts where u is zero too.
AMPLITUDES = {"xi": 0.3, "sflt": 0.3, "additive": 0.03}
PATHS, COUNT, T_END = 128, 12, 30
#: An eigenvalue above this counts as a peakon. It lies between the start's fourth and third.
LEAST = 0.11


def mean_of(values: np.ndarray) -> str:
    found = estimate(values.astype(float), np.ones(values.size, bool))
    return f"{found.value:.3f} ± {found.bound:.3f}"


def main() -> None:
    warnings.simplefilter("ignore")
    calm = Scenario("spectrum").model.replace(xi=[])
    print("At the start:", spectrum(calm, 5).round(4), "\n")
    quiet = spde.solve(calm, T_END, times=[])
    print(f"Without noise: {quiet['peak_count'][0, -1]:g} peaks at the end.\n")
    rows = []
    for key, amplitude in AMPLITUDES.items():
        model = calm.replace(**{key: f"matern(8, {amplitude})"})
        for points in (1024, 2048):
            result = spde.solve(
                model, T_END, points=points, paths=PATHS, seed=1, spectrum=COUNT, times=[], check_resolution=False
            )
            last = result["spectrum"].values[:, -1]
            figures = (last[:, 0], last[:, 2], (last > LEAST).sum(axis=1), result["peak_count"].values[:, -1])
            rows.append((key, points, *map(mean_of, figures), last[:, 0].std(ddof=1)))
    table(("noise", "points", "first", "third", f"above {LEAST}", "peaks seen", "s.d. of the first"), rows)


if __name__ == "__main__":
    main()
