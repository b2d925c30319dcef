"""Run an ensemble so that its bias is known, and where the steps are the run's to choose, small."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pulsons.core import moments
from pulsons.particles._forces.structure import fits_newton
from pulsons.particles._results.bias import Bias, state_size
from pulsons.particles._results.figures import Figures
from pulsons.particles._running.batch import ChosenSteps
from pulsons.particles._running.ensemble import Ensemble, Gathered

#: The first fineness that is tried, for up to so many paths. Beyond, it falls as the standard error's root.
_FINENESS, _AT_PATHS = 0.42, 10_000
#: Without randomness: the error that is allowed by default, relative to the state's size, and the fineness for it.
DEFAULT_TOLERANCE, _CERTAIN_FINENESS = 1e-6, 0.1
#: A figure with next to no spread may have a bias of this share of the state's size: with chosen steps, and before
#: a fixed step is warned of.
SMALL, _TOLERABLE = 1e-5, 1e-3
#: The share of the paths that is run twice, for chosen and for fixed steps. More sharpen the estimate, and cost time.
_CHECKED_CHOSEN, _CHECKED_FIXED = 1 / 4, 1 / 8
#: And the fewest: of a few pulsons, and of many.
_FEWEST_CHECKED = {True: 2000, False: 32}
#: Saved times at which a second run is compared. Each forces a few steps on it.
_CHECK_TIMES = 4


class _Ladder(NamedTuple):
    """How steps are checked: against steps `ratio` times as long, whose change is at least 1/share times the bias.

    Refining assumes the `order`, and gives up once the steps are `most` times as many.
    """

    ratio: float
    share: float
    order: float
    most: float


#: The weak order is 2 for additive noise or one process, and else 1. Steps 4 times as long were measured to have 11 to
#: 16 times the bias at order 2. Without noise the order is 4, and the whole change is taken for the error.
_FIRST_ORDER, _SECOND_ORDER, _CERTAIN = _Ladder(4, 1 / 3, 1, 64), _Ladder(4, 1 / 10, 2, 64), _Ladder(2, 1, 4, 4096)


class Checked(NamedTuple):
    """An ensemble as it was finally run, its paths, and its bias. `beyond` has the figures with too much bias."""

    ensemble: Ensemble
    gathered: Gathered
    bias: Bias | None
    beyond: dict[str, float]


@dataclass(frozen=True)
class Aim:
    """The bias is to be small against the standard error of so many paths, or without randomness, the tolerance."""

    paths: int
    certain: bool
    tolerance: float = DEFAULT_TOLERANCE

    @property
    def first_steps(self) -> ChosenSteps:
        if self.certain:
            return ChosenSteps(_CERTAIN_FINENESS * min(self.tolerance / DEFAULT_TOLERANCE, 100) ** (1 / _CERTAIN.order))
        return ChosenSteps(_FINENESS * min(1, _AT_PATHS / self.paths) ** 0.25)

    def allowed(self, own: Figures, errors: float, small: float) -> dict[str, np.ndarray]:
        """So many standard errors for each figure, and at least the share `small` of the state's size."""
        scale = errors * math.sqrt(own.gathered.paths / self.paths)
        return {
            key: np.fmax(scale * moments.estimate(*figure, own.antithetic).se, small * state_size(own, key))
            for key, figure in own.headline()
        }


def figures_of(ensemble: Ensemble, gathered: Gathered) -> Figures:
    return Figures(ensemble.start.model, gathered, ensemble.start.noise.antithetic)


def run_chosen(ensemble: Ensemble, aim: Aim, earlier: ChosenSteps | None) -> Checked:
    """Settle the steps on the first paths, and then run the rest. `earlier` are the steps that led to the start."""
    found = _refined(ensemble, aim, _checked_paths(ensemble, _CHECKED_CHOSEN))
    ensemble, bias = found.ensemble, found.bias
    if bias and earlier and (whole := _from_the_beginning(ensemble)) is not ensemble:
        assert isinstance(ensemble.steps, ChosenSteps)
        bias = _against_longer_steps(replace(whole, steps=max(ensemble.steps, earlier)), found.gathered, aim)
    return found._replace(gathered=ensemble.run(found.gathered), bias=bias)


def run_fixed(ensemble: Ensemble, aim: Aim) -> Checked:
    """Hold the first paths against chosen steps. Halving dt would show little of a bias that falls as its root."""
    first = ensemble.run(paths=_checked_paths(ensemble, _CHECKED_FIXED))
    gathered, own = ensemble.run(first), figures_of(ensemble, first)
    second = _second_run(_from_the_beginning(ensemble), first.paths, aim.first_steps)
    reference = _refined(second, aim, first.paths)
    assert reference.bias is not None
    bias = Bias.between(own, reference.bias.own, 1.0, second.times, ensemble.times)
    excess = bias.excess(aim.allowed(own, 1.0, _TOLERABLE))
    beyond = {key: ratio for key, ratio in excess.items() if ratio > 1}
    return Checked(ensemble, gathered, bias.with_that_of(reference.bias), beyond)


def _refined(ensemble: Ensemble, aim: Aim, paths: int) -> Checked:
    """Shorten the steps of the first paths until no figure's bias is surely too large."""
    ladder, refinement, last_worst = _ladder(ensemble, aim), 1.0, math.inf
    while True:
        assert isinstance(ensemble.steps, ChosenSteps)
        first = ensemble.run(paths=paths)
        bias = _against_longer_steps(ensemble, first, aim)
        excess = bias.excess(aim.allowed(bias.own, 0.5, aim.tolerance if aim.certain else SMALL))
        worst, beyond = max(excess.values()), {key: ratio for key, ratio in excess.items() if ratio > 1}
        stalled = refinement > math.sqrt(ladder.most) and worst > 0.7 * last_worst
        if not beyond or refinement >= ladder.most or stalled:
            return Checked(ensemble, first, bias, beyond)
        factor = 2.0 ** min(math.ceil(math.log2(worst) / ladder.order), 3)
        ensemble = replace(ensemble, steps=ChosenSteps(ensemble.steps.fineness / factor))
        refinement, last_worst = refinement * factor, worst


def _against_longer_steps(ensemble: Ensemble, first: Gathered, aim: Aim) -> Bias:
    assert isinstance(ensemble.steps, ChosenSteps)
    ladder = _ladder(ensemble, aim)
    second = _second_run(ensemble, first.paths, ChosenSteps(ensemble.steps.fineness * ladder.ratio))
    own, other = figures_of(ensemble, first), figures_of(second, second.run())
    return Bias.between(own, other, ladder.share, second.times, ensemble.times)


def _ladder(ensemble: Ensemble, aim: Aim) -> _Ladder:
    model = ensemble.start.model
    return _CERTAIN if aim.certain else _SECOND_ORDER if model.is_additive or model.processes == 1 else _FIRST_ORDER


def _second_run(ensemble: Ensemble, paths: int, steps: ChosenSteps) -> Ensemble:
    picked = np.unique(np.ceil(np.arange(1, _CHECK_TIMES + 1) / _CHECK_TIMES * ensemble.times.size).astype(int) - 1)
    return replace(ensemble, steps=steps, times=ensemble.times[picked], paths=paths, samples=ensemble.samples[:0])


def _from_the_beginning(ensemble: Ensemble) -> Ensemble:
    """A run that goes on from a result inherits its bias, which a second run from time 0 takes in."""
    start = ensemble.start
    if start.earlier is None or not start.repeatable:
        return ensemble
    return replace(ensemble, start=replace(start, earlier=None, time=0.0))


def _checked_paths(ensemble: Ensemble, share: float) -> int:
    return max(math.ceil(share * ensemble.paths), _FEWEST_CHECKED[fits_newton(ensemble.start.model)])
