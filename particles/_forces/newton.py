"""Newton's method for a few particles, unrolled, with the Jacobian from SymPy."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, get_args

import numpy as np
import sympy as sp

from pulsons.core.formulas.derivatives import tidy_derivative
from pulsons.core.formulas.symbolic import evaluate
from pulsons.core.jit import elementary as ops
from pulsons.core.jit.routine import Routine
from pulsons.core.jit.values import Number, Value, row
from pulsons.core.model.noise import state_symbols
from pulsons.particles._forces.layout import Field, Place
from pulsons.particles._forces.structure import Numbers, Structure
from pulsons.particles._forces.system import TOLERANCE, System, Unknown

#: Newton needs two to five rounds where it converges at all.
_MAX_ROUNDS = 25


class _Part(NamedTuple):
    """One generator's share of X: its field, times dt or an increment."""

    weight: Value
    field: list[sp.Expr]


class NewtonSystem(System):
    def __init__(self, routine: Routine, structure: Structure, numbers: Numbers) -> None:
        super().__init__(routine, structure, numbers)
        q, p = state_symbols(structure.count or 0, self.dimension)
        self.z, self.size = [*q, *p], len(q)
        self.fields = [
            [tidy_derivative(each, z) for z in p] + [-tidy_derivative(each, z) for z in q]
            for each in structure.written_out
        ]

    def forget(self) -> None:
        """From here on, each solve starts from the drift that it found in the step before."""
        self.last_drift = {unknown: [self.layout.variable(0.0) for _ in self.z] for unknown in get_args(Unknown)}

    def solve(self, unknown: Unknown, q: Field, p: Field, dt: Number, dw: Field | None) -> tuple[Field, Field]:
        everything = range(len(self.z))
        free = [i for i in everything if "qp"[i // self.size] in unknown]
        drift = [_Part(dt, self.fields[0])] if isinstance(dt, Value) else []
        noise = [] if dw is None else [_Part(dw.first(Place(r)), each) for r, each in enumerate(self.fields[1:])]
        parts = drift + noise
        base = row(value for half in (q, p) for place in self.layout.singles() for value in half.at(place))
        if not any(part.field[i].has(self.z[j]) for part in parts for i in free for j in free):  # it is explicit
            base[free] += self._weighted(parts, self._known(base), free)
            return self._split(self._weighted(parts, self._known(base), everything))

        predicted = base + self._weighted(noise, self._known(base), everything)
        remembered = self.last_drift[unknown] if drift else []
        if drift:
            predicted = predicted + row(each.get() for each in remembered)
        guess = [self.layout.variable(each) for each in predicted[free]]
        excess, final = self.layout.variable(0.0), [self.layout.variable(0.0) for _ in self.z]
        with self.routine.repeat(_MAX_ROUNDS) as leave_if:
            z = base.copy()
            z[free] = [each.get() for each in guess]
            known = self._known(z)
            x = self._weighted(parts, known, everything)
            residual = base[free] + x[free] - z[free]
            size = sum(ops.abs(base[i]) + ops.abs(z[i]) for i in free)
            excess.set(sum(map(ops.abs, residual)) - TOLERANCE * size)
            for variable, value in [*zip(final, x), *zip(remembered, self._weighted(drift, known, everything))]:
                variable.set(value)
            # A lane that has converged stays as it is, so it never feels how long its neighbours take.
            unsettled = (excess.get() > 0) & self.solved.get()
            leave_if(~unsettled.any())
            columns = [self._weighted(parts, known, free, by=self.z[j]) for j in free]
            correction = _eliminate(np.eye(len(free), dtype=int).astype(object) - np.transpose(columns), residual)
            for variable, old, change in zip(guess, z[free], correction):
                variable.set(old + change, when=unsettled)
        self.solved.set(self.solved.get() & (excess.get() <= 0))
        return self._split(row(each.get() for each in final))

    def _known(self, z: np.ndarray) -> dict[sp.Expr, Number]:
        return self.constants | dict(zip(self.z, z))

    def _split(self, x: np.ndarray) -> tuple[Field, Field]:
        dq, dp = x.reshape(2, -1, self.dimension)
        return Field(lambda place: dq[place.index]), Field(lambda place: dp[place.index])

    @staticmethod
    def _weighted(parts: list[_Part], known: dict, entries: Sequence[int], by: sp.Symbol | None = None) -> np.ndarray:
        """Entries of X, or of its derivative by one variable."""

        def entry(expression: sp.Expr) -> Number:
            return evaluate(expression if by is None else tidy_derivative(expression, by), known, ops)

        return row(sum(part.weight * entry(part.field[i]) for part in parts) for i in entries)


def _eliminate(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Gaussian elimination. The matrix is near the identity for any usable step, so it needs no pivoting."""
    if len(right) == 2:  # Cramer's rule has one division where elimination has two, and divisions are slow
        (a, b), (c, d) = matrix
        return row([d * right[0] - b * right[1], a * right[1] - c * right[0]]) * (1.0 / (a * d - b * c))
    scale = 1.0 / matrix[0, 0]
    top, first = matrix[0, 1:] * scale, right[0] * scale
    if len(right) == 1:
        return row([first])
    rest = _eliminate(matrix[1:, 1:] - np.outer(matrix[1:, 0], top), right[1:] - matrix[1:, 0] * first)
    return row([reduce(lambda total, term: total - term, top * rest, first), *rest])
