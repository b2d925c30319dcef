"""The weak forms on a distributed DOLFINx mesh: upwind fluxes and symmetric interior penalty.

Hamiltonian noise fields b_r have no divergence, so the Stratonovich equation is

    rho_t + div(a rho) = div(D grad rho),    D = 1/2 sum b_r b_r^T.

The model enters through coefficient functions, so the forms compile once for all models.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from scipy import sparse
from ufl import avg, dot, grad, jump

from pulsons.core.files import cache_folder
from pulsons.fokker_planck._axis import DEGREE, Axis
from pulsons.fokker_planck._linear import Rows
from pulsons.fokker_planck._plane import Plane, refusal

#: (DEGREE + 1)^2 suffices for constant D. The rest allows for D that varies within a cell.
_PENALTY = 1.5 * (DEGREE + 1) ** 2
#: Quadrature is at the nodes, so most of each block is zero up to round-off. Dropping it speeds the solves.
_ROUND_OFF = 2e-14


def rectangle(comm: Any, x: np.ndarray, y: np.ndarray) -> Any:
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

    def __init__(self, comm: Any, x: Axis, y: Axis) -> None:
        self.comm, self.x, self.y = comm, x, y
        self.mesh = rectangle(comm, x.lines, y.lines)
        self.elements, self.coefficients = self._discontinuous(DEGREE), self._discontinuous(DEGREE + 2)
        points = self.elements.tabulate_dof_coordinates()[: self.elements.dofmap.index_map.size_local]
        self.i, self.j = (
            ((axis.nodes[1:] + axis.nodes[:-1]) / 2).searchsorted(points[:, k]) for k, axis in enumerate((x, y))
        )
        self.points = self.coefficients.tabulate_dof_coordinates()[:, :2].T
        self.places = np.concatenate(comm.allgather(self.i * y.nodes.size + self.j))
        quadrature = {"quadrature_degree": 2 * DEGREE + 1}
        self.dx, self.dS, self.ds = (ufl.Measure(kind, self.mesh, metadata=quadrature) for kind in ("dx", "dS", "ds"))

    def gathered(self, vector: np.ndarray) -> np.ndarray:
        """All ranks' parts, as one array (x node, y node) on every rank."""
        whole = np.empty(self.places.size, vector.dtype)
        whole[self.places] = np.concatenate(self.comm.allgather(vector))
        return whole.reshape(self.x.nodes.size, -1)

    def total(self, values: np.ndarray) -> Any:
        """A sum over the last axis and over the ranks."""
        return self.comm.allreduce(values.sum(axis=-1))

    def operator(self, plane: Plane, total: float, absorbing: bool = False) -> Rows:
        """L, in m_t + L m = 0. Nothing flows out, except through x = 0 if that is `absorbing` (by Nitsche)."""
        drift, noise = plane.fields(self.points[0], self.points[1], total)
        a = ufl.as_vector([self._function(each) for each in drift[:2]])
        xx, xy, yy = (self._function((noise[:, i] * noise[:, j]).sum(axis=0) / 2) for i, j in ((0, 0), (0, 1), (1, 1)))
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
        form -= (dot(avg(D * grad(rho)), jump(v, n)) + dot(avg(D * grad(v)), jump(rho, n))) * self.dS
        form += wall * (2 * penalty * rho * v - dot(D * grad(rho), n) * v - dot(D * grad(v), n) * rho) * self.ds
        return self._assembled(form)

    def centre_terms(self, plane: Plane, total: float) -> tuple[Rows, np.ndarray]:
        """B and C. The centre's Fourier mode k obeys m_t + (L + i k B + k^2 C) m = 0, and its moments follow."""
        x, y = self.points
        drift, noise = plane.fields(x, y, total)
        speed = self._function(drift[2] + plane.centre_correction(x, y, total))
        covariance = ufl.as_vector([self._function((noise[:, 2] * noise[:, i]).sum(axis=0)) for i in (0, 1)])
        rho, v, n = ufl.TrialFunction(self.elements), ufl.TestFunction(self.elements), ufl.FacetNormal(self.mesh)
        form = rho * (speed * v + dot(covariance, grad(v))) * self.dx - dot(avg(covariance * rho), jump(v, n)) * self.dS
        at_nodes = plane.fields(self.x.nodes[self.i], self.y.nodes[self.j], total)[1]
        return self._assembled(form), (at_nodes[:, 2] ** 2).sum(axis=0) / 2

    def _discontinuous(self, degree: int) -> Any:
        variant = basix.LagrangeVariant.gl_centroid  # Gauss points: the mass matrix is diagonal
        return fem.functionspace(self.mesh, basix.ufl.element("DG", "quadrilateral", degree, lagrange_variant=variant))

    def _function(self, values: np.ndarray) -> Any:
        if self.comm.allreduce(int(not np.isfinite(values).all())):
            raise refusal(
                "its drift or noise is not finite somewhere on the mesh. Set fokker_planck.domain to avoid that."
            )
        function = fem.Function(self.coefficients)
        function.x.array[:] = values
        return function

    def _assembled(self, form: Any) -> Rows:
        """The matrix times the inverse mass matrix, so that it acts on nodal masses."""
        matrix = assemble_matrix(fem.form(form, jit_options={"cache_dir": cache_folder() / "forms", "timeout": 120}))
        matrix.assemble()
        starts, columns, values = matrix.getValuesCSR()
        first = matrix.getOwnershipRange()[0]
        matrix.destroy()
        values /= np.outer(self.x.weights, self.y.weights).ravel()[self.places][columns]
        largest = np.maximum.reduceat(abs(values), starts[:-1]) if values.size else values
        values[abs(values) <= _ROUND_OFF * np.repeat(largest, np.diff(starts))] = 0
        rows = sparse.csr_array((values, columns, starts), shape=(self.i.size, self.places.size))
        rows.eliminate_zeros()
        return Rows(self.comm, rows, first)
