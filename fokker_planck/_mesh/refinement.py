"""Refine until the estimated errors are within the tolerance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from pulsons.core.errors import InputError, SolverError
from pulsons.core.store.checkpoint import Arrays
from pulsons.fokker_planck._mesh.design import Level

#: The coarsest level's scale for tolerances below 1e-3, and the factor between levels.
#: The error falls about tenfold from each to the next.
_COARSEST, _RATIO = 4.5, 1.5
#: Two levels can agree by chance, so the difference before last counts too, with this weight.
_MEMORY = 0.15
#: A figure that has not converged may do so at order 1/2 only, and is then this many times its last change away.
_UNCONVERGED = 4.5


class Solution(Protocol):
    def differences(self, other: Self) -> Arrays:
        """How far each figure is from another level's."""

    def allowances(self) -> Arrays:
        """The error allowed in each figure, in units of the tolerance."""


S = TypeVar("S", bound=Solution)


@dataclass(frozen=True)
class Refined(Generic[S]):
    """`solutions` run from coarse to fine, and changes[i] lies between solutions i and i + 1."""

    solutions: list[S]
    changes: list[Arrays]
    errors: Arrays
    missed: list[str]

    @property
    def finest(self) -> S:
        return self.solutions[-1]

    def first_pair_within(self, key: str, allowed: np.ndarray) -> list[S]:
        """The coarsest two levels that agree in one figure, or else the finest two."""
        good = [i for i, change in enumerate(self.changes) if (change[key] <= allowed).all()]
        return self.solutions[min([*good, len(self.changes) - 1]) :][:2]

    def flags(self) -> list[str]:
        remedy = "raise fokker_planck.max_unknowns or the tolerance, and mind the error estimates"
        return [f"{', '.join(self.missed)} did not reach the tolerance; {remedy}."] if self.missed else []


def refine(plan: Callable[[float], Level], solve: Callable[[Level], S], tolerance: float, most: int) -> Refined[S]:
    """Solve on three levels or more. The estimate is the whole change from the level before, not a share of it."""
    scale = _COARSEST * (_RATIO if tolerance >= 1e-3 else 1)
    while plan(scale / _RATIO**2).unknowns > most:
        scale *= _RATIO
        if scale > 20 * _COARSEST:
            raise InputError("even a coarse mesh for this model passes fokker_planck.max_unknowns; raise it.")
    solutions = [solve(plan(scale))]
    changes: list[Arrays] = []
    while True:
        scale /= _RATIO
        solutions.append(solve(plan(scale)))
        changes.append(solutions[-1].differences(solutions[-2]))
        if len(changes) < 2:
            continue
        errors = {key: np.maximum(change, _MEMORY * changes[-2][key]) for key, change in changes[-1].items()}
        if not all(np.isfinite(error).all() for error in errors.values()):
            raise SolverError("the Fokker-Planck solution blew up; give a spread start, or use `pulsons particles`.")
        missed = [
            key for key, allowed in solutions[-1].allowances().items() if (errors[key] > allowed * tolerance).any()
        ]
        if not missed or plan(scale / _RATIO).unknowns > most:
            errors |= {key: _UNCONVERGED * errors[key] for key in missed}
            return Refined(solutions, changes, errors, missed)
