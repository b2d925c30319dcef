"""Refine until the estimated errors are within the tolerance."""

from collections.abc import Callable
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
#: Up to this share of a figure's allowance, where caution costs nothing, every earlier difference counts so many times.
_LEAST, _CAUTION = 0.2, 5
#: A figure that has not converged may do so at order 1/2 only, and is then this many times its last change away.
UNCONVERGED = 4.5


class Solution(Protocol):
    def differences(self, other: Self) -> Arrays:
        """How far each figure is from another level's."""

    def allowances(self) -> Arrays:
        """The error allowed in each figure, in units of the tolerance."""


S = TypeVar("S", bound=Solution)


class Refinement(Generic[S]):
    """Solve the `wanted` levels and `add` them, until none is wanted. There are three or more.

    `solutions` run from coarse to fine, and changes[i] lies between solutions i and i + 1. An error estimate is the
    whole change from the level before, not a share of it.
    """

    def __init__(self, plan: Callable[[float], Level], tolerance: float, most: int) -> None:
        self.plan, self.tolerance, self.most = plan, tolerance, most
        self.scale = _COARSEST / _RATIO ** (1 if tolerance >= 1e-3 else 2)
        while (third := plan(self.scale)).unknowns > most:
            self.scale *= _RATIO
            if self.scale > 9 * _COARSEST:
                raise InputError("even a coarse mesh for this model passes fokker_planck.max_unknowns; raise it.")
        self.wanted = [plan(self.scale * _RATIO**2), plan(self.scale * _RATIO), third]
        self.solutions: list[S] = []
        self.changes: list[Arrays] = []
        self.errors: Arrays = {}
        self.missed: list[str] = []

    @property
    def finest(self) -> S:
        return self.solutions[-1]

    def add(self, solution: S) -> None:
        """The solution on the first of the wanted levels."""
        del self.wanted[0]
        if self.solutions:
            self.changes.append(solution.differences(self.finest))
        self.solutions.append(solution)
        if self.wanted:
            return
        before, last = self.changes[-2:]
        self.errors = errors = {key: np.maximum(change, _MEMORY * before[key]) for key, change in last.items()}
        if not all(np.isfinite(error).all() for error in errors.values()):
            raise SolverError("the Fokker-Planck solution blew up; give a spread start, or use `pulsons particles`.")
        allowances = solution.allowances()
        self.missed = [key for key in allowances if (errors[key] > allowances[key] * self.tolerance).any()]
        for key, allowed in allowances.items():
            largest = np.max([change[key] for change in self.changes], axis=0)
            errors[key] = np.maximum(errors[key], np.minimum(_CAUTION * largest, _LEAST * allowed * self.tolerance))
        self.scale /= _RATIO
        if self.missed and (finer := self.plan(self.scale)).unknowns <= self.most:
            self.wanted.append(finer)
        else:
            errors |= {key: UNCONVERGED * errors[key] for key in self.missed}

    def first_pair_within(self, key: str, allowed: np.ndarray) -> list[S]:
        """The coarsest two levels that agree in one figure, or else the finest two."""
        good = [i for i, change in enumerate(self.changes) if (change[key] <= allowed).all()]
        return self.solutions[min([*good, len(self.changes) - 1]) :][:2]

    def flags(self) -> list[str]:
        remedy = "raise fokker_planck.max_unknowns or the tolerance, and mind the error estimates"
        return [f"{', '.join(self.missed)} did not reach the tolerance; {remedy}."] if self.missed else []
