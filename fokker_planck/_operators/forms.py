"""The weak forms on a distributed DOLFINx mesh: upwind fluxes and interior penalty.

Hamiltonian noise fields b_r have no divergence, so the Stratonovich equation is

    rho_t + div(a rho) = div(D grad rho),    D = 1/2 sum b_r b_r^T.

The penalty terms are symmetric for additive noise. Otherwise D varies and often has rank one, and no penalty
makes the symmetric method stable, so they are skew: that is stable on any mesh, and costs one order.

The model enters through coefficient functions, so the forms compile once for all models.
"""

from dataclasses import replace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from scipy import sparse
from ufl import avg, dot, grad, jump

from pulsons.fokker_planck._mesh.axis import DEGREE, Axis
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


class Space:
    """Discontinuous elements. Vectors are this rank's nodal masses; node k is (x.nodes[i[k]], y.nodes[j[k]])."""

    def __init__(self, comm: MPI.Intracomm, x: Axis, y: Axis) -> None:
        self.comm, self.x, self.y = comm, x, y
        self.mesh = rectangle(comm, x.lines, y.lines)
        self.elements, self.coefficients = self._discontinuous(DEGREE), self._discontinuous(DEGREE + 2)
        self.nodes, self.points = (
            each.tabulate_dof_coordinates()[:, :2].T for each in (self.elements, self.coefficients)
        )
        owned = self.nodes[:, : self.elements.dofmap.index_map.size_local]
        self.i, self.j = (((axis.nodes[1:] + axis.nodes[:-1]) / 2).searchsorted(z) for z, axis in zip(owned, (x, y)))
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

    def operator(self, plane: Plane, total: float, absorbing: bool = False) -> Rows:
        """L, in m_t + L m = 0. Nothing flows out, except through x = 0 if that is `absorbing` (by Nitsche)."""
        for points in (self.points, self.nodes):
            if reason := next(filter(None, self.comm.allgather(plane.undefined_at(points[0], points[1], total))), None):
                raise refusal(f"{reason}. Set fokker_planck.domain to avoid that.")
        drift, noise = plane.fields(self.nodes[0], self.nodes[1], total)
        a = ufl.as_vector(
            [
                self._function(plane.fields(self.points[0], self.points[1], total)[0][0]),
                self._function(drift[1], self.elements),
            ]
        )
        # D is given at the quadrature points themselves: interpolated there, it could have a negative eigenvalue.
        xx, xy, yy = (
            self._function((noise[:, i] * noise[:, j]).sum(axis=0) / 2, self.elements)
            for i, j in ((0, 0), (0, 1), (1, 1))
        )
        symmetry = fem.Constant(self.mesh, 1.0 if plane.model.is_additive else -1.0)
        D = ufl.as_matrix([[xx, xy], [xy, yy]])
        rho, v, n = ufl.TrialFunction(self.elements), ufl.TestFunction(self.elements), ufl.FacetNormal(self.mesh)
        across = ufl.Jacobian(self.mesh).T * n
        penalty = _PENALTY * abs(dot(n, D * n)) / ufl.sqrt(dot(across, across))
        flow = dot(avg(a), n("+"))
        wall = ufl.conditional(
            abs(ufl.SpatialCoordinate(self.mesh)[0])
            < fem.Constant(self.mesh, 1e-9 * self.x.widths.min() if absorbing else -1.0),
            1,
            0,
        )

        form = dot(D * grad(rho) - a * rho, grad(v)) * self.dx
        form += (flow * avg(rho) + (abs(flow) / 2 + avg(penalty)) * jump(rho)) * jump(v) * self.dS
        form -= (dot(avg(D * grad(rho)), jump(v, n)) + symmetry * dot(avg(D * grad(v)), jump(rho, n))) * self.dS
        form += (
            wall * (2 * penalty * rho * v - dot(D * grad(rho), n) * v - symmetry * dot(D * grad(v), n) * rho) * self.ds
        )
        rows = self._assembled(form)
        if plane.is_additive_pair:  # no mass comes near the ends, and diffusion holds back what does
            return replace(rows, cells=self._cells() if self.comm.size == 1 else None)
        outflow = self._assembled((1 - wall) * ufl.max_value(dot(a, n), 0) * rho * v * self.ds).local
        return Rows(self.comm, rows.local + outflow - self._cell_means(outflow), rows.first)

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
        shares = self.x.weights[self.i] * self.y.weights[self.j] / (self.x.widths[i] * self.y.widths[j])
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
        """The matrix times the inverse mass matrix, so that it acts on nodal masses."""
        matrix = assemble_matrix(compiled_form(form))
        matrix.assemble()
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
