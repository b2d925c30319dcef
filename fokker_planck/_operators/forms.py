"""The weak forms on a distributed DOLFINx mesh: upwind fluxes and interior penalty.

Hamiltonian noise fields b_r have no divergence, so the Stratonovich equation is

    rho_t + div(a rho) = div(D grad rho),    D = 1/2 sum b_r b_r^T.

The penalty terms are symmetric, which doubles the order of probabilities and moments. Where D varies it often has
rank one, and then no penalty bounds the flux D grad rho on a facet. So that flux is taken from its values at the
cell's nodes, which the cell's own term does bound.

The model enters through coefficient functions, so the forms compile once for all models.
"""

from dataclasses import replace
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from ufl import avg, dot, grad, jump
from ufl.core.expr import Expr

from pulsons.fokker_planck._mesh.axis import DEGREE, Axis
from pulsons.fokker_planck._mesh.design import Ends
from pulsons.fokker_planck._operators.form_cache import compiled_form
from pulsons.fokker_planck._operators.linear import Rows
from pulsons.fokker_planck._operators.sweeps import Cells
from pulsons.fokker_planck._reduction.plane import Plane, refusal

#: The symmetric method needs (DEGREE + 1)^2. The rest is a margin for cells of unequal size.
_PENALTY = 1.5 * (DEGREE + 1) ** 2
#: Quadrature is at the nodes, so most of each block is zero up to round-off. Dropping it speeds the solves.
_ROUND_OFF = 2e-14


def rectangle(comm: MPI.Intracomm, x: np.ndarray, y: np.ndarray) -> mesh.Mesh:
    """Quadrilaterals between the given lines."""
    cells = [x.size - 1, y.size - 1]
    domain = mesh.create_rectangle(
        comm, [[0, 0], cells], cells, mesh.CellType.quadrilateral, ghost_mode=mesh.GhostMode.shared_facet
    )
    for axis, lines in enumerate((x, y)):
        domain.geometry.x[:, axis] = lines[np.rint(domain.geometry.x[:, axis]).astype(int)]
    return domain


class Exits(NamedTuple):
    """The rate at which each node's mass drifts out of an open mesh, through the ends of each axis."""

    along_x: np.ndarray
    along_y: np.ndarray


class Space:
    """Discontinuous elements. Vectors are this rank's nodal masses; node k is (x.nodes[i[k]], y.nodes[j[k]])."""

    def __init__(self, comm: MPI.Intracomm, x: Axis, y: Axis) -> None:
        self.comm, self.x, self.y = comm, x, y
        self.mesh = rectangle(comm, x.lines, y.lines)
        self.elements, self.coefficients = self._discontinuous(DEGREE), self._discontinuous(DEGREE + 2)
        self.nodes, self.points = (
            each.tabulate_dof_coordinates()[:, :2].T for each in (self.elements, self.coefficients)
        )
        self.indices = [((axis.nodes[1:] + axis.nodes[:-1]) / 2).searchsorted(z) for z, axis in zip(self.nodes, (x, y))]
        self.i, self.j = (each[: self.elements.dofmap.index_map.size_local] for each in self.indices)  # less the ghosts
        self.weights = x.weights[self.i] * y.weights[self.j]
        self.places = np.concatenate(comm.allgather(self.i * y.nodes.size + self.j))
        quadrature = {"quadrature_degree": 2 * DEGREE + 1}
        self.dx, self.dS, self.ds = (ufl.Measure(kind, self.mesh, metadata=quadrature) for kind in ("dx", "dS", "ds"))

    def gathered(self, vector: np.ndarray) -> np.ndarray:
        """All ranks' parts, as one array (x node, y node) on every rank."""
        whole = np.empty(self.places.size, vector.dtype)
        whole[self.places] = np.concatenate(self.comm.allgather(vector))
        return whole.reshape(self.x.nodes.size, -1)

    def total(self, values: np.ndarray) -> np.ndarray:
        """A sum over the last axis and over the ranks."""
        return self.comm.allreduce(values.sum(axis=-1))

    def operator(self, plane: Plane, total: float, ends: Ends, absorbing: bool = False) -> Rows:
        """L, in m_t + L m = 0. Mass leaves through x = 0 if that is `absorbing`, by Nitsche's method."""
        for points in (self.points, self.nodes):
            if reason := next(filter(None, self.comm.allgather(plane.undefined_at(points[0], points[1], total))), None):
                raise refusal(f"{reason}. Set fokker_planck.domain to avoid that.")
        a, noise = self._drift(plane, total), plane.fields(self.nodes[0], self.nodes[1], total)[1]
        # D is given at the quadrature points themselves: interpolated there, it could have a negative eigenvalue.
        entries = np.einsum("rin,rjn->ijn", noise[:, :2], noise[:, :2]) / 2
        D = ufl.as_matrix([[self._function(each, self.elements) for each in row] for row in entries])
        largest = [self._function(self._largest_along(axis, entries[axis, axis]), self.elements) for axis in (0, 1)]
        rho, v, n = ufl.TrialFunction(self.elements), ufl.TestFunction(self.elements), ufl.FacetNormal(self.mesh)
        across = ufl.Jacobian(self.mesh).T * n
        penalty = _PENALTY * (largest[0] * n[0] ** 2 + largest[1] * n[1] ** 2) / ufl.sqrt(dot(across, across))
        flow, wall = dot(avg(a), n("+")), self._wall(absorbing and not plane.is_closed_at_contact)
        joined = 1 - self._wall(plane.is_closed_at_contact)("+")

        def on_facets(flux: Expr, test: Expr) -> ufl.Form:
            return joined * dot(avg(flux), jump(test, n)) * self.dS + wall * dot(flux, n) * test * self.ds

        form = dot(D * grad(rho) - a * rho, grad(v)) * self.dx
        form += joined * (flow * avg(rho) + (abs(flow) / 2 + avg(penalty)) * jump(rho)) * jump(v) * self.dS
        form += 2 * wall * penalty * rho * v * self.ds
        outflow = (1 - self._wall(absorbing)) * ufl.max_value(dot(a, n), 0) * rho * v * self.ds
        if plane.model.is_additive:
            rows = self._assembled(form - on_facets(D * grad(rho), v) - on_facets(D * grad(v), rho))
        else:
            matrix = self._matrix(form)
            for direction in (fem.Constant(self.mesh, unit) for unit in np.eye(2)):
                at_nodes = self._matrix(dot(D * grad(rho), direction) * v * self.dx)
                _subtract_symmetrised(matrix, self._matrix(on_facets(rho * direction, v)), at_nodes, self.weights)
            rows = self._rows(matrix)
        if ends != "closed":
            leaving = self._assembled(outflow).local
            rows = replace(
                rows, local=rows.local + (leaving if ends == "open" else leaving - self._cell_means(leaving))
            )
        return replace(rows, cells=self._cells()) if plane.is_additive_pair and self.comm.size == 1 else rows

    def _largest_along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """At each node, the largest value on its cell's line of nodes along this axis."""
        lines = self.indices[axis] // (DEGREE + 1) * self.places.size + self.indices[1 - axis]
        line, largest = np.unique(lines, return_inverse=True)[1], np.zeros(values.size)
        np.maximum.at(largest, line, values)
        return largest[line]

    def exits(self, plane: Plane, total: float, absorbing: bool = False) -> Exits:
        v, n = ufl.TestFunction(self.elements), ufl.FacetNormal(self.mesh)
        outflow = (1 - self._wall(absorbing)) * ufl.max_value(dot(self._drift(plane, total), n), 0) * v
        rates = (fem.assemble_vector(compiled_form(outflow * n[axis] ** 2 * self.ds)) for axis in (0, 1))
        return Exits(*(rate.array[: self.i.size] / self.weights for rate in rates))

    def _drift(self, plane: Plane, total: float) -> Expr:
        """Along y it is given at the nodes of x, so that interpolation cannot turn its sign."""
        along_x, along_y = (plane.fields(x, y, total)[0] for x, y in (self.points, self.nodes))
        return ufl.as_vector([self._function(along_x[0]), self._function(along_y[1], self.elements)])

    def _wall(self, wanted: bool) -> Expr:
        """One on the line x = 0 if that is `wanted`, and else zero."""
        thickness = fem.Constant(self.mesh, 1e-9 * self.x.widths.min() if wanted else -1.0)
        return ufl.conditional(abs(ufl.SpatialCoordinate(self.mesh)[0]) < thickness, 1, 0)

    def centre_terms(self, plane: Plane, total: float) -> tuple[Rows, np.ndarray]:
        """B and C. The centre's Fourier mode k obeys m_t + (L + i k B + k^2 C) m = 0, and its moments follow."""
        x, y = self.nodes
        drift, noise = plane.fields(x, y, total)
        speed, owned = drift[2] + plane.centre_correction(x, y, total), slice(self.i.size)
        variances, covariances = (noise**2).sum(axis=0), (noise[:, 2:] * noise[:, :2]).sum(axis=0)
        if not self.comm.allreduce(int((covariances**2 > _ROUND_OFF**2 * variances[:2] * variances.sum(axis=0)).any())):
            return self._zero().plus_diagonal(speed[owned]), variances[2, owned] / 2
        noise = plane.fields(self.points[0], self.points[1], total)[1]
        covariance = ufl.as_vector([self._function((noise[:, 2] * noise[:, i]).sum(axis=0)) for i in (0, 1)])
        rho, v, n = ufl.TrialFunction(self.elements), ufl.TestFunction(self.elements), ufl.FacetNormal(self.mesh)
        form = rho * dot(covariance, grad(v)) * self.dx - dot(avg(covariance * rho), jump(v, n)) * self.dS
        return self._assembled(form).plus_diagonal(speed[owned]), variances[2, owned] / 2

    def _zero(self) -> Rows:
        first = self.elements.dofmap.index_map.local_range[0]
        return Rows(self.comm, sparse.csr_array((self.i.size, self.places.size)), first)

    def _cells(self) -> Cells:
        numbers = np.empty((self.y.widths.size, self.x.widths.size), int)
        numbers[self.j // (DEGREE + 1), self.i // (DEGREE + 1)] = np.arange(self.i.size) // (DEGREE + 1) ** 2
        return Cells(numbers, behind=int((self.x.lines < 0).sum()))

    def _cell_means(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Spread each cell's total evenly over the cell.

        What drifts out of the mesh is put back in this way. A closed wall would keep the mass too, but is unstable.
        """
        i, j = self.i // (DEGREE + 1), self.j // (DEGREE + 1)
        members = sparse.csr_array(
            (np.ones(i.size), (i * self.y.widths.size + j, np.arange(i.size))),
            shape=(self.x.widths.size * self.y.widths.size, i.size),
        )
        shares = self.weights / (self.x.widths[i] * self.y.widths[j])
        return sparse.csr_array((members.T @ (members @ rows)) * shares[:, None])

    def _discontinuous(self, degree: int) -> fem.FunctionSpace:
        variant = basix.LagrangeVariant.gl_centroid  # Gauss points: the mass matrix is diagonal
        return fem.functionspace(self.mesh, basix.ufl.element("DG", "quadrilateral", degree, lagrange_variant=variant))

    def _function(self, values: np.ndarray, space: fem.FunctionSpace | None = None) -> fem.Function:
        if self.comm.allreduce(int(not np.isfinite(values).all())):
            raise refusal(
                "its drift or noise is not finite somewhere on the mesh. Set fokker_planck.domain to avoid that."
            )
        function = fem.Function(space or self.coefficients)
        function.x.array[:] = values
        return function

    def _assembled(self, form: ufl.Form) -> Rows:
        return self._rows(self._matrix(form))

    def _matrix(self, form: ufl.Form) -> PETSc.Mat:
        matrix = assemble_matrix(compiled_form(form))
        matrix.assemble()
        return matrix

    def _rows(self, matrix: PETSc.Mat) -> Rows:
        """The matrix, which is used up, times the inverse mass matrix, so that it acts on nodal masses."""
        starts, columns, values = matrix.getValuesCSR()
        first = matrix.getOwnershipRange()[0]
        matrix.destroy()
        values /= np.outer(self.x.weights, self.y.weights).ravel()[self.places][columns]
        filled = np.diff(starts) > 0
        largest = np.maximum.reduceat(abs(values), starts[:-1][filled]) if values.size else values
        values[abs(values) <= _ROUND_OFF * np.repeat(largest, np.diff(starts)[filled])] = 0
        rows = sparse.csr_array((values, columns, starts), shape=(self.i.size, self.places.size))
        rows.eliminate_zeros()
        return Rows(self.comm, rows, first)


def _subtract_symmetrised(matrix: PETSc.Mat, left: PETSc.Mat, right: PETSc.Mat, weights: np.ndarray) -> None:
    """Take C + C^T from the matrix, with C = left diag(1/weights) right. `left` and `right` are used up."""
    inverse = right.createVecLeft()
    inverse.array[:] = 1 / weights
    right.diagonalScale(L=inverse)
    product = left.matMult(right)
    transposed = product.transpose(PETSc.Mat())
    for each in (product, transposed):
        matrix.axpy(-1, each, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    for each in (inverse, left, right, product, transposed):
        each.destroy()
