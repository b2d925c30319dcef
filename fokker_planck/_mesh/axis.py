"""One direction of the tensor-product mesh, and the piecewise polynomials on it.

A solution is held as nodal masses: its values at the cells' Gauss points, times the quadrature weights.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

#: Even, so that the middle of a cell is a node: a point mass placed there is one unknown, with no ripples.
DEGREE = 4
_ORDER = DEGREE + 1
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_LAGRANGE = np.linalg.inv(legendre.legvander(_NODES, DEGREE))  # column j: Legendre coefficients of basis function j
#: Where in an interval its cell sizes are read: all along it, and ever closer to its ends.
_NEAR_END = np.geomspace(1e-9, 0.5, 600)
_SAMPLED = np.unique(np.concatenate([np.linspace(0, 1, 4001), _NEAR_END, 1 - _NEAR_END]))


class Axis:
    def __init__(self, lines: np.ndarray) -> None:
        self.lines, self.widths = lines, np.diff(lines)
        self.nodes = (lines[:-1, None] + self.widths[:, None] * (_NODES + 1) / 2).ravel()
        self.weights = (self.widths[:, None] * _WEIGHTS / 2).ravel()

    def basis(self, points: np.ndarray) -> sparse.csr_array:
        """(point, node): from nodal values to values. Points outside take the nearest end."""
        return self._local(points, _LAGRANGE)[0]

    def density(self, points: np.ndarray) -> sparse.csr_array:
        """(point, node): from nodal masses to the density, which is zero outside."""
        inside = (points >= self.lines[0]) & (points <= self.lines[-1])
        return sparse.csr_array(self.basis(points) * inside[:, None] / self.weights)

    def cumulative(self, masses: np.ndarray, points: np.ndarray, atom: float | None = None) -> np.ndarray:
        """The mass below each point, for `masses` whose last axis is this one.

        A polynomial would ring about an `atom`, so in its cell each node's mass is a ramp. What the middle node
        holds beyond its neighbours' mean density is a step.
        """
        partial, cells = self._local(points, legendre.legint(_LAGRANGE, lbnd=-1) / _WEIGHTS)
        if atom is not None:
            own = cells == self.lines.searchsorted(atom) - 1
            local = 2 * (points[own] - self.lines[cells[own]]) / self.widths[cells[own]]
            ramps = ((local[:, None] - (_WEIGHTS.cumsum() - _WEIGHTS)) / _WEIGHTS).clip(0, 1)
            middle, step = DEGREE // 2, local >= 1 - 1e-6
            for beside in (middle - 1, middle + 1):
                ramps[:, beside] += (ramps[:, middle] - step) * _WEIGHTS[middle] / (2 * _WEIGHTS[beside])
            ramps[:, middle] = step
            partial.data.reshape(-1, _ORDER)[own] = ramps
        by_cell = masses.reshape(*masses.shape[:-1], -1, _ORDER).sum(axis=-1)
        within = (partial @ masses.reshape(-1, self.nodes.size).T).T.reshape(*masses.shape[:-1], -1)
        return (by_cell.cumsum(axis=-1) - by_cell)[..., cells] + within

    def normal(self, mean: float, std: float) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights that integrate piecewise polynomials against a normal law, or a point mass."""
        if std <= 1e-9 * self.widths.min():
            return np.array([mean]), np.ones(1)
        breaks = mean + std * np.linspace(-8, 8, 33)
        pieces = Axis(np.union1d(breaks, self.lines.clip(breaks[0], breaks[-1])))
        weights = pieces.weights * np.exp(-0.5 * ((pieces.nodes - mean) / std) ** 2)
        return pieces.nodes, weights / weights.sum()

    def subdivided(self, parts: int) -> np.ndarray:
        return np.interp(np.arange(self.widths.size * parts + 1) / parts, np.arange(self.lines.size), self.lines)

    def _local(self, points: np.ndarray, polynomials: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        cells = (self.lines.searchsorted(points, side="right") - 1).clip(0, self.widths.size - 1)
        local = (2 * (points - self.lines[cells]) / self.widths[cells] - 1).clip(-1, 1)
        columns = (_ORDER * cells[:, None] + np.arange(_ORDER)).ravel()
        entries = legendre.legval(local, polynomials).T.ravel(), columns, _ORDER * np.arange(points.size + 1)
        return sparse.csr_array(entries, shape=(points.size, self.nodes.size)), cells


def graded(low: float, high: float, size: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Lines from low to high whose spacing is nowhere much above size(x)."""
    x = low + (high - low) * _SAMPLED
    inverse = 1 / size(x)
    cells = np.append(0, np.cumsum(np.diff(x) * (inverse[1:] + inverse[:-1]) / 2))
    x[0], x[-1] = low, high
    return np.interp(np.linspace(0, cells[-1], int(np.ceil(min(cells[-1], 1e6))) + 1), cells, x)
