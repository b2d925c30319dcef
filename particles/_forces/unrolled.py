"""The model's derivatives and Newton's method, traced on vector lanes."""

from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, get_args

import numpy as np
import sympy as sp

from pulsons.core.formulas.symbolic import constant, derivative, evaluate, lift, vector_field
from pulsons.core.jit import elementary as ops
from pulsons.core.jit.tracing import Memory, Routine, Value, Variables
from pulsons.core.model.kernel import X
from pulsons.core.model.model import Model
from pulsons.particles._integrators import Integrator
from pulsons.particles._integrators.base import TOLERANCE, Unknown

#: Newton needs two to five rounds where it converges at all.
MAX_ROUNDS = 25


@dataclass(frozen=True)
class Structure:
    """All that compiled code depends on. Numbers are not part of it."""

    integrator: Integrator
    q: tuple[sp.Symbol, ...]
    p: tuple[sp.Symbol, ...]
    dimension: int
    periodic: bool
    kernel: sp.Expr | None
    generators: tuple[sp.Expr, ...]  # H, then each h
    constants: int

    @classmethod
    def of(cls, model: Model, integrator: Integrator) -> tuple["Structure", np.ndarray]:
        kernel = model.kernel.expression if model.kernel else sp.S.Zero
        lifted, values = lift([kernel, model.hamiltonian, *model.potentials], model.values)
        q, p = map(tuple, model.symbols)
        own = lifted[0] if model.kernel else None
        return cls(integrator, q, p, model.dimension, model.length is not None, own, lifted[1:], values.size), values

    @property
    def processes(self) -> int:
        return len(self.generators) - 1


def row(values: Any) -> np.ndarray:
    """Traced values as an array, so that integrators can write q + dq."""
    return np.array(list(values), dtype=object)


def _tidy(expression: sp.Expr) -> sp.Expr:
    """Pull common factors and signs out of sums, so that derivatives share their subexpressions."""
    terms = (sp.signsimp(sp.factor_terms(term)) for term in sp.Add.make_args(expression))
    return sp.Add(*terms)


@cache
def _field(generator: sp.Expr, q: tuple[sp.Symbol, ...], p: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    return [_tidy(each) for each in vector_field(generator, q, p)]


@cache
def _derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    return _tidy(derivative(expression, variable))


class TracedSystem:
    """`running` marks the lanes whose solves matter, and `solved` those in which all solves have converged."""

    def __init__(self, routine: Routine, structure: Structure, constants: Memory) -> None:
        self.routine, self.structure, self.size = routine, structure, len(structure.q)
        self.z = structure.q + structure.p
        self.fields = [_field(each, structure.q, structure.p) for each in structure.generators]
        self.constants = {constant(slot): constants[slot] for slot in range(structure.constants)}
        self.running: Any = None
        self.solved: Any = None
        self.last_drift: dict[str, Variables] = {}

    def forget(self) -> None:
        """Start a stretch. Within it, each solve starts from the drift that it found in the step before."""
        self.last_drift = {unknown: self.routine.variables([0.0] * 2 * self.size) for unknown in get_args(Unknown)}

    def at(self, q: np.ndarray, p: np.ndarray) -> dict[sp.Expr, Any]:
        return self.constants | dict(zip(self.z, [*q, *p]))

    def energy(self, q: np.ndarray, p: np.ndarray) -> Any:
        return evaluate(self.structure.generators[0], self.at(q, p), ops)

    def kernel_slope(self, gap: Value) -> Any:
        return evaluate(_derivative(self.structure.kernel, X), self.constants | {X: gap}, ops)

    def noise_in_q(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        """dh_r/dp_a, as (process, coordinate)."""
        known = self.at(q, p)
        return row(evaluate(each, known, ops) for field in self.fields[1:] for each in field[: self.size]).reshape(
            -1, self.size
        )

    def field(self, q: np.ndarray, p: np.ndarray, dt: Any, dw: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        x = self._weighted(self._terms(dt, dw), self.at(q, p), range(2 * self.size))
        return x[: self.size], x[self.size :]

    def solve(
        self, unknown: Unknown, q: np.ndarray, p: np.ndarray, dt: Any, dw: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        n, terms = self.size, self._terms(dt, dw)
        free = [i for i in range(2 * n) if "qp"[i // n] in unknown]
        base = row([*q, *p])
        if not any(field[i].has(self.z[j]) for _, field in terms for i in free for j in free):  # explicit
            base[free] += self._weighted(terms, self.at(q, p), free)
            return self.field(base[:n], base[n:], dt, dw)

        drift, noise = (terms[:1], terms[1:]) if isinstance(dt, Value) else ([], terms)
        predicted = base + self._weighted(noise, self.at(q, p), range(2 * n))
        if drift:
            predicted = predicted + row(self.last_drift[unknown].get())
        guess, outcome = self.routine.variables(predicted[free]), self.routine.variables([0.0] * (2 * n + 1))
        with self.routine.repeat(MAX_ROUNDS) as leave_if:
            z = base.copy()
            z[free] = guess.get()
            known = self.at(z[:n], z[n:])
            x = self._weighted(terms, known, range(2 * n))
            residual = base[free] + x[free] - z[free]
            size = sum(ops.abs(base[i]) + ops.abs(z[i]) for i in free)
            excess = sum(map(ops.abs, residual)) - TOLERANCE * size
            outcome.set([excess, *x])
            if drift:
                self.last_drift[unknown].set(self._weighted(drift, known, range(2 * n)))
            # A lane that has converged stays as it is, so it never feels how long its neighbours take.
            open_lanes = (excess > 0) & self.running
            leave_if(~open_lanes.any())
            columns = [self._weighted(terms, known, free, self.z[j]) for j in free]
            correction = _eliminate(np.eye(len(free), dtype=int).astype(object) - np.transpose(columns), residual)
            guess.set([ops.where(open_lanes, old + change, old) for old, change in zip(z[free], correction)])
        excess, *final = outcome.get()
        self.solved = self.solved & (excess <= 0)
        return row(final[:n]), row(final[n:])

    def _terms(self, dt: Any, dw: np.ndarray | None) -> list[tuple[Any, list[sp.Expr]]]:
        weights = [dt] if dw is None else [dt, *dw]
        return [(weight, field) for weight, field in zip(weights, self.fields) if isinstance(weight, Value)]

    def _weighted(self, terms: list, known: dict, entries: Any, by: sp.Symbol | None = None) -> np.ndarray:
        """Entries of X, or of its derivative by one variable."""

        def entry(expression: sp.Expr) -> Any:
            return evaluate(expression if by is None else _derivative(expression, by), known, ops)

        return row(sum(weight * entry(field[i]) for weight, field in terms) for i in entries)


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
