"""The model's derivatives and fixed-point iteration, on NumPy arrays of shape (coordinate, path)."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from pulsons.core.formulas.symbolic import derivative, evaluate
from pulsons.core.model.model import Model
from pulsons.core.model.noise import MOMENTUM, POSITION, Noise
from pulsons.particles._forces.pair_sums import PairSums
from pulsons.particles._integrators.base import TOLERANCE, Unknown

#: Each round gains a factor of about dt |u_x|, so this allows steps up to dt |u_x| = 0.75.
MAX_ROUNDS = 100


class Generator:
    """H or one noise term. Only the entries of its field that are not zero are kept."""

    def __init__(self, term: Noise, model: Model) -> None:
        self.term, self.model, d = term, model, model.dimension
        q, p = model.symbols if term.repeat == "once" else (POSITION[:d], MOMENTUM[:d])
        used = term.expression.free_symbols
        self.places = {z: (half, i) for half, names in enumerate((q, p)) for i, z in enumerate(names) if z in used}
        self.entries = [
            (1 - half, self.rows(i), (2 * half - 1) * derivative(term.expression, z))
            for z, (half, i) in self.places.items()
        ]

    def rows(self, index: int) -> int | slice:
        return index if self.term.repeat == "once" else slice(index, None, self.model.dimension)

    def at(self, q: np.ndarray, p: np.ndarray) -> dict[sp.Expr, np.ndarray | float]:
        return {**self.model.values, **{z: (q, p)[half][self.rows(i)] for z, (half, i) in self.places.items()}}

    def add_field(self, out: np.ndarray, q: np.ndarray, p: np.ndarray, weight: np.ndarray | float) -> None:
        known = self.at(q, p)
        for half, rows, expression in self.entries:
            out[half, rows] += np.reshape(
                weight * evaluate(expression, known), -1 if isinstance(rows, int) else (-1, q.shape[1])
            )


class ArrayModel:
    """What all batches share."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sums = PairSums(model.kernel, model.dimension) if model.kernel else None
        self.own = None if model.kernel else Generator(Noise(model.hamiltonian, "once", ""), model)
        self.noises = [Generator(term, model) for term in model.noise_terms]

    def weighted_noises(self, dw: np.ndarray) -> Iterator[tuple[Generator, np.ndarray]]:
        start = 0
        for generator in self.noises:
            count = generator.term.processes(self.model.count)
            yield generator, dw[start : start + count]
            start += count

    def field(self, q: np.ndarray, p: np.ndarray, dt: float, dw: np.ndarray | None) -> np.ndarray:
        out = np.zeros((2, *q.shape))
        if dt and self.sums:
            shape = (self.model.count, self.model.dimension, -1)
            for half, values in enumerate(self.sums(q.reshape(shape), p.reshape(shape))):
                np.multiply(values.reshape(q.shape), dt, out=out[half])
        elif dt and self.own:
            self.own.add_field(out, q, p, np.full(q.shape[1], dt))
        for generator, weight in self.weighted_noises(dw) if dw is not None else ():
            generator.add_field(out, q, p, weight)
        return out

    def energy(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        if self.own:
            return evaluate(self.own.term.expression, self.own.at(q, p))
        return 0.5 * (p * self.field(q, p, 1.0, None)[0]).sum(axis=0)


class ArraySystem:
    """One step of one batch. `solved` marks the paths that are running and whose solves have all converged."""

    def __init__(self, shared: ArrayModel, running: np.ndarray) -> None:
        self.shared, self.solved = shared, running

    def field(self, q: np.ndarray, p: np.ndarray, dt: float, dw: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        dq, dp = self.shared.field(q, p, dt, dw)
        return dq, dp

    def solve(
        self, unknown: Unknown, q: np.ndarray, p: np.ndarray, dt: float, dw: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """q and p each stay put once they have converged. Peakons that are within round-off of each other
        could otherwise swap places in every round, and flip the force between them for ever."""
        base, z = (q, p), [q, p]
        for _ in range(MAX_ROUNDS):
            x = self.shared.field(z[0], z[1], dt, dw)
            settled, moved = self.solved, False
            for half in map("qp".index, unknown):
                new = base[half] + x[half]
                excess = abs(new - z[half]).max(axis=0) - TOLERANCE * (
                    abs(new).max(axis=0) + abs(base[half]).max(axis=0)
                )
                settled, open_paths = settled & (excess <= 0), self.solved & (excess > 0)
                if open_paths.any():
                    z[half], moved = new if open_paths.all() else np.where(open_paths, new, z[half]), True
            if not moved:
                break
        self.solved = settled
        return x[0], x[1]
