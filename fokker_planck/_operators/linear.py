"""Sparse matrices and their direct solves. Where ranks share a mesh, none holds the whole matrix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pulsons.core.errors import SolverError
from pulsons.fokker_planck._mesh.axis import DEGREE
from pulsons.fokker_planck._operators.sweeps import Cells, Sweeps

Linear = Callable[[np.ndarray], np.ndarray]
#: The most entries in a row that couples along x alone: three cells, and a mode's other part.
_ALONG_X = 3 * (DEGREE + 1) + 1
#: With a smaller share of such rows, MUMPS's ordering and dense blocks make it the faster.
_DECOUPLED = 0.65


@dataclass(frozen=True)
class Rows:
    """This rank's rows of a square matrix, the first being row `first`. With `cells`, sweeps may solve it."""

    comm: MPI.Intracomm
    local: sparse.csr_array
    first: int
    cells: Cells | None = None

    def plus_diagonal(self, diagonal: np.ndarray | float, scale: float = 1.0) -> "Rows":
        """diag(diagonal) + scale * self"""
        count = self.local.shape[0]
        entries = np.broadcast_to(diagonal, count).copy(), self.first + np.arange(count), np.arange(count + 1)
        return replace(self, local=sparse.csr_array(entries, shape=self.local.shape) + scale * self.local)

    def with_imaginary(self, imaginary: "Rows") -> "Rows":
        """self + i * imaginary, as real 2 by 2 blocks that act on interleaved real and imaginary parts."""
        parts = (self.local, [[1, 0], [0, 1]]), (imaginary.local, [[0, -1], [1, 0]])
        real, turned = (sparse.kron(rows, sparse.csr_array(block), format="csr") for rows, block in parts)
        return replace(self, local=real + turned, first=2 * self.first)

    @contextmanager
    def multiplier(self) -> Iterator[Linear]:
        with self._in_petsc() as (matrix, applying):
            yield applying(matrix.mult)

    @contextmanager
    def implicit_steps(self, transposed: bool = False) -> Iterator[Callable[[float], Linear]]:
        """Yield a function that factorises I + scale * self and returns its solver. The ordering is found once.

        Where the pulsons are far apart the lines of constant momentum decouple, so there is little fill-in.
        If most of the mesh is like that, PETSc's own LU solves up to five times as fast as MUMPS. It is serial,
        and does not pivot, which is safe as the symmetric part is positive.
        """
        narrow = self.comm.size == 1 and np.mean(np.diff(self.local.indptr) <= _ALONG_X) > _DECOUPLED
        if self.cells is not None and not narrow:
            sweeps = Sweeps(self.local.T.tocsr() if transposed else self.local, self.cells)
            if sweeps.is_one_way:
                yield sweeps.factorise
                return
        with self.plus_diagonal(1.0)._in_petsc() as (matrix, applying):
            lu = PETSc.PC().create(self.comm)
            lu.setOperators(matrix)
            lu.setType("lu")
            lu.setFactorSolverType("petsc" if narrow else "mumps")
            if narrow:
                lu.setFactorOrdering("rcm")
            else:
                lu.setFactorSetUpSolverType()
                lu.getFactorMatrix().setMumpsIcntl(14, 100)  # per cent of spare workspace

            def factorise(scale: float) -> Linear:
                matrix.setValuesCSR(*self.plus_diagonal(1.0, scale)._csr())
                matrix.assemble()
                lu.setUp()
                if self.comm.allreduce(int(lu.getFailedReason() != 0)):
                    raise SolverError("the LU factorisation failed; lower fokker_planck.max_unknowns.")
                return applying(lu.applyTranspose if transposed else lu.apply)

            try:
                yield factorise
            finally:
                lu.destroy()

    def _csr(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        local = self.local.sorted_indices()
        return local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data

    @contextmanager
    def _in_petsc(self) -> Iterator[tuple[PETSc.Mat, Callable[[Callable], Linear]]]:
        matrix = PETSc.Mat().createAIJ((self.local.shape,) * 2, csr=self._csr(), comm=self.comm)
        given, result = matrix.createVecs()

        def applying(operation: Callable) -> Linear:
            def apply(vector: np.ndarray) -> np.ndarray:
                given.array[:] = vector
                operation(given, result)
                return result.array_r.copy()

            return apply

        try:
            yield matrix, applying
        finally:
            for each in (matrix, given, result):
                each.destroy()
