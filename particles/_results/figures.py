"""The headline figures of some paths, as means, and how far two runs of the same paths differ in them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pulsons.core import moments, tails
from pulsons.core.model.model import Model
from pulsons.particles._engine.state import RUNNING
from pulsons.particles._running.ensemble import Gathered

PROBABILITIES = ("p_crossed", "p_met")
HEADLINE = (*PROBABILITIES, "mean_first_crossing", "mean_gap", "mean_q", "mean_p", "var_q", "var_p")
_BINS = 80
#: The quantile at which a histogram begins.
_LOWER = 0.0002


class Figure(NamedTuple):
    """A mean of `values` over the last axis, where `counted`."""

    values: np.ndarray
    counted: np.ndarray

    def unconditional(self) -> np.ndarray:
        """Values whose plain mean over all paths is the same, so that two runs can be differenced path by path."""
        if self.counted.all():
            return self.values.astype(float, copy=False)
        mean = moments.mean(moments.moments(self.values.astype(float), self.counted))[..., None]
        return mean + np.where(self.counted, self.values - mean, 0) * self.counted.size / max(self.counted.sum(), 1)


@dataclass(frozen=True)
class Figures:
    """Every mean is over the paths that are still running."""

    model: Model
    gathered: Gathered
    antithetic: bool

    @property
    def running(self) -> np.ndarray:
        return self.gathered["status"] == RUNNING

    @property
    def has_heavy_tail(self) -> bool:
        """Whether a few paths end with far greater momenta than the rest, as after passing head-on."""
        return tails.is_heavy(abs(self.gathered["p"]).max(axis=0)[self.running])

    def headline(self) -> Iterator[tuple[str, Figure]]:
        """One at a time, since each is as large as the ensemble."""
        gathered, running = self.gathered, self.running
        if "crossed" in gathered.each:
            everyone, laws = np.ones_like(running), self.laws()
            yield "p_crossed", Figure(gathered["crossed"], everyone)
            yield "p_met", Figure(laws["crossing_time"].counted, everyone)
            yield "mean_first_crossing", laws["crossing_time"]
            yield "mean_gap", laws["gap"]
        count = running.sum()
        unbiased = count / (count - 1) if count > 1 else np.nan if self.model.is_random else 0.0
        for name in "qp":
            z = gathered[name].reshape(*self.model.q.shape, -1)
            yield f"mean_{name}", Figure(z, running)
            yield f"var_{name}", Figure(unbiased * (z - moments.moments(z, running)[1, ..., None]) ** 2, running)

    def laws(self) -> dict[str, Figure]:
        """The quantities that get a histogram."""
        if "crossed" not in self.gathered.each:
            return {}
        q, times = self.gathered["q"], self.gathered["first_crossing"]
        return {"gap": Figure(q[1] - q[0], self.running), "crossing_time": Figure(times, ~np.isnan(times))}

    def differences(self, other: "Figures") -> dict[str, moments.Estimate]:
        """This run's figures less the other's. The paths are shared, so each has a small error of its own."""
        everyone = np.ones(self.gathered.paths, bool)
        return {
            key: moments.estimate(own.unconditional() - theirs.unconditional(), everyone, self.antithetic)
            for (key, own), (_, theirs) in zip(self.headline(), other.headline())
        }


def bin_edges(law: Figure, upper: float, step: float | None = None, cropped: bool = False) -> np.ndarray:
    """Bins up to the quantile `upper`. Bins of times hold whole steps, so that none catches one more than the next."""
    kept = law.values[law.counted]
    low, high = np.quantile(kept, [_LOWER, upper]) if kept.size else (0.0, 1.0)
    if cropped:
        low, high = tails.bulk(partial(np.quantile, kept), _LOWER)
    if step:
        return step * (
            np.floor(low / step) - 0.5 + np.ceil((high - low + step) / (step * _BINS)) * np.arange(_BINS + 1)
        )
    pad = 0.5 * (high - low <= 1e-9 * (abs(high) + 1))
    return np.linspace(low - pad, high + pad, _BINS + 1)


def density(law: Figure, edges: np.ndarray, antithetic: bool) -> moments.Estimate:
    """A histogram of the counted paths. Those beyond its edges still count in the total."""
    total, width = max(int(law.counted.sum()), 1), edges[1] - edges[0]
    hits = np.histogram(law.values[law.counted], _BINS, (edges[0], edges[-1]))[0]
    variance = hits * (1 - hits / total)
    if antithetic:  # a pair is one draw, which adds 0, 1 or 2 to a bin
        a, b = (np.where(law.counted[i::2], np.floor((law.values[i::2] - edges[0]) / width), -1) for i in (0, 1))
        both = np.histogram(a[a == b], np.arange(_BINS + 1) - 0.5)[0]
        variance = np.maximum(hits + 2 * both - 2 * hits**2 / total, 0)
    scale, error = 1 / (total * width), np.sqrt(variance)
    return moments.Estimate(hits * scale, error * scale, moments.bound_of_count(error) * scale)
