"""A direct solver for a pair with additive noise, which follows the flow of momentum.

No noise acts on y, and on each side of contact the drift moves y one way. So with upwind fluxes a strip of cells
along x depends on the strip upstream of it alone, and is block tridiagonal. A sweep solves one side, strip by strip,
with no fill-in. The sides meet through the values and slopes at contact, which a small dense system gives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pulsons.core.jit.compiler import compiled
from pulsons.core.jit.records import Int, Ints, Reals, Record
from pulsons.core.jit.routine import Routine
from pulsons.fokker_planck._mesh.axis import DEGREE

#: The factors of each cell. They act on its right side, and on the cell further out, upstream and further in.
_OWN, _OUTER, _UPSTREAM, _INNER = range(4)


class Cells(NamedTuple):
    """numbers[strip, column] is a cell, whose unknowns are consecutive. So many columns are `behind` contact."""

    numbers: np.ndarray
    behind: int


class _Products(Record):
    """For each k in turn, cell target[k] of a vector gains factor[k] times its cell source[k]."""

    count: Int
    target: Ints
    source: Ints
    factor: Ints
    factors: Reals


def _add_products(routine: Routine, _: None, products: _Products, given: Reals, vector: Reals) -> None:
    size = routine.width
    for k in routine.range(0, products.count):
        target, source, factor = products.target[k] * size, products.source[k] * size, products.factor[k] * size**2
        total = vector.load(target)
        for column in range(size):
            total = total + products.factors.load(factor + column * size) * given[source + column]
        vector.store(target, total)


class _Blocks:
    """A matrix as dense blocks, one for each two cells."""

    def __init__(self, matrix: sparse.csr_array, cells: int) -> None:
        self.size = matrix.shape[0] // cells
        blocked = matrix.tobsr((self.size, self.size))
        self.data = np.concatenate([np.zeros((1, self.size, self.size)), blocked.data])
        self.places = sparse.csr_array((np.arange(1, len(self.data)), blocked.indices, blocked.indptr), (cells, cells))

    def between(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self.data[self._places(targets, sources)]

    def couples(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self._places(targets, sources) > 0

    def _places(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        if not targets.size:
            return np.zeros(targets.shape, int)
        return self.places[targets.ravel(), sources.ravel()].reshape(targets.shape)


class _Side:
    """Here strips run downstream, and columns inwards. Columns before `near` are so far out that y is at rest."""

    def __init__(self, blocks: _Blocks, cells: np.ndarray) -> None:
        self.contact = cells[:, -1]
        self.downstream = slice(None, None, -1 if blocks.couples(cells[:-1], cells[1:]).any() else 1)
        self.cells = cells = cells[self.downstream]
        self.is_one_way = not blocks.couples(cells[:-1], cells[1:]).any()
        moving = blocks.couples(cells[1:], cells[:-1]).any(axis=0)
        self.near = int(np.append(moving[:-1], True).argmax())
        self.own, self.upstream = blocks.between(cells, cells), blocks.between(cells[1:], cells[:-1])[:, self.near :]
        self.outer, self.inner = (
            blocks.between(cells[:, 1:], cells[:, :-1]),
            blocks.between(cells[:, :-1], cells[:, 1:]),
        )
        self.stored = np.zeros((4, *self.own.shape))
        self.factors = self.stored.swapaxes(-1, -2)  # the compiled products read columns
        self._plan()

    def _plan(self) -> None:
        (strips, columns), near = self.cells.shape, self.near
        every = range(strips)
        sweep = []
        for strip in every:
            sweep += [(_UPSTREAM, strip, column) for column in range(near, columns) if strip]
            sweep += [(_OUTER, strip, column) for column in range(near + 1, columns)]
            sweep += [(_INNER, strip, column) for column in reversed(range(near, columns - 1))]
        self.begin = self._products([(_OWN, strip, column) for strip in every for column in range(columns)])
        self.inwards = self._products([(_OUTER, strip, column) for column in range(1, near + 1) for strip in every])
        self.sweep = self._products(sweep)
        self.outwards = self._products([(_INNER, strip, column) for column in reversed(range(near)) for strip in every])

    def _products(self, factors: list[tuple[int, int, int]]) -> _Products:
        kind, strip, column = np.array(factors, int).reshape(-1, 3).T
        arrays = {
            "target": self.cells[strip, column],
            "source": self.cells[strip - (kind == _UPSTREAM), column - (kind == _OUTER) + (kind == _INNER)],
            "factor": np.ravel_multi_index((kind, strip, column), self.stored.shape[:3]),
        }
        return _Products(count=kind.size, factors=self.stored, **arrays)

    def factorise(self, scale: float) -> None:
        """Block elimination of I + scale * matrix, in all strips at once."""
        own, outer, upstream, inner = self.factors
        pivots, columns = np.eye(own.shape[-1]) + scale * self.own, self.cells.shape[1]
        for column in range(columns):
            own[:, column] = inverse = np.linalg.inv(pivots[:, column])
            if column:
                outer[:, column] = -scale * inverse @ self.outer[:, column - 1]
            if column + 1 < columns:
                inner[:, column] = onward = -scale * inverse @ self.inner[:, column]
                pivots[:, column + 1] += scale * self.outer[:, column] @ onward
        upstream[1:, self.near :] = -scale * own[1:, self.near :] @ self.upstream

    def response(self, pushes: np.ndarray) -> np.ndarray:
        """What a sweep makes of each column of `pushes` (strip, unknown, column), added to that strip's contact cell.

        The answer is (strip, unknown, pushed strip and column), in the contact cells. Strips are in the mesh's order.
        """
        _, outer, upstream, inner = self.factors[:, :, self.near :]
        strips, size, rank = pushes.shape
        values, at_contact = np.zeros((inner.shape[1], size, strips * rank)), np.zeros((strips, size, strips * rank))
        for strip, push in enumerate(pushes[self.downstream]):
            earlier, reached = values[..., : strip * rank], values[..., : (strip + 1) * rank]
            earlier[:] = upstream[strip] @ earlier
            for column in range(1, len(values)):
                earlier[column] += outer[strip, column] @ earlier[column - 1]
            reached[-1, :, -rank:] = push
            for column in reversed(range(len(values) - 1)):
                reached[column] += inner[strip, column] @ reached[column + 1]
            at_contact[strip] = values[-1]
        by_strip = at_contact.reshape(strips, size, strips, rank)[self.downstream, :, self.downstream]
        return by_strip.reshape(at_contact.shape)


class Sweeps:
    """Solves with I + scale * matrix, provided that it `is_one_way`."""

    def __init__(self, matrix: sparse.csr_array, cells: Cells) -> None:
        blocks = _Blocks(matrix, cells.numbers.size)
        halves = cells.numbers[:, : cells.behind], cells.numbers[:, cells.behind :][:, ::-1]
        self.size, self.sides = blocks.size, [_Side(blocks, half) for half in halves if half.size]
        self.is_one_way = all(side.is_one_way for side in self.sides)
        self.add = compiled(_add_products, None, self.size)
        if len(self.sides) == 2:
            contact = np.array([side.contact for side in self.sides])
            across = blocks.between(contact, contact[::-1])
            rank = 2 * self.size // (DEGREE + 1)  # a value and a slope for each line of nodes
            #: As (side, strip, ...): the traces that a side reads from the other, and how they enter its equations.
            self.traces = np.linalg.svd(across)[2][..., :rank, :]
            self.entry, self.contact = across @ self.traces.swapaxes(-1, -2), contact

    def factorise(self, scale: float) -> Callable[[np.ndarray], np.ndarray]:
        for side in self.sides:
            side.factorise(scale)
        if len(self.sides) == 2:
            inverses = np.array([side.factors[_OWN, side.downstream, -1] for side in self.sides])
            self.pushes = -scale * inverses @ self.entry
            responses = np.array([side.response(pushes) for side, pushes in zip(self.sides, self.pushes)])
            behind, ahead = (self.traces @ responses[::-1]).reshape(2, -1, responses.shape[-1])
            self.echo = behind, ahead, np.linalg.inv(np.eye(len(behind)) - behind @ ahead)
        return self._solve

    def _solve(self, given: np.ndarray) -> np.ndarray:
        given, vector = np.ascontiguousarray(given), np.zeros(given.size)
        for side in self.sides:
            self.add(side.begin, given, vector)
            self.add(side.inwards, vector, vector)
        if len(self.sides) == 2:
            vector.reshape(-1, self.size)[self.contact] += self._from_across(vector.copy())
        for side in self.sides:
            self.add(side.sweep, vector, vector)
            self.add(side.outwards, vector, vector)
        return vector

    def _from_across(self, trial: np.ndarray) -> np.ndarray:
        """What each side's contact cells get from the other. A trial sweep gives the traces without that exchange."""
        for side in self.sides:
            self.add(side.sweep, trial, trial)
        first, second = (self.traces @ trial.reshape(-1, self.size, 1)[self.contact[::-1]]).reshape(2, -1)
        behind, ahead, resolvent = self.echo
        first = resolvent @ (first + behind @ second)
        traces = np.reshape([first, second + ahead @ first], (*self.contact.shape, -1, 1))
        return (self.pushes @ traces)[..., 0]
