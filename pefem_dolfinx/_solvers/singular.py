"""Singular systems: with a null space that the user has attached, or with free constants.

The matrix is not symmetric, so its left null vectors differ from the right ones ``N``, and removing
``N`` from the right-hand side does not make the system solvable. We solve ``(A + α N Nᴴ) x = b``
instead. That is the bordered system ``A x + N λ = b``, with λ = α Nᴴ x as its multiplier, and it
needs no left null vector.
"""

from petsc4py import PETSc

import numpy as np

from .._assembly.system import System
from .._extension.fields import dofs, fields
from .._support.arrays import Array
from .._support.parallel import anywhere

_ROUND_OFF = 1e-12


def attached_null_vectors(A: PETSc.Mat) -> list[Array]:
    """The owned entries of the null vectors that the user has set."""
    if not (nullspace := A.getNullSpace()):
        return []
    vectors = [vector.array_r.copy() for vector in nullspace.getVecs()]
    return vectors + [np.ones(A.getLocalSize()[0])] * nullspace.hasConstant()


def constant_null_vectors(system: System, A: PETSc.Mat) -> list[Array]:
    """The constants, in single components, that the matrix maps to round-off. Collective.

    LU would find a tiny pivot for each, and add a huge multiple of it to the solution.
    """
    found, layout = [], system.layout
    x, y = A.createVecs()

    def image(values: Array) -> float:
        layout.write(np.split(values, layout.offsets[1:-1]), x)
        A.mult(x, y)
        return y.norm()

    for rows, offset in zip(system.rows, layout.offsets, strict=False):
        cells = np.arange(len(rows.V.dofmap.list))
        for field in fields(rows.V.ufl_element()):
            for slot, component in {slot: c for c, slot in field.slots.items()}.items():
                if field.real or anywhere(system.comm, rows.held[component]):
                    continue
                at = dofs(rows.V, cells, field.cell_dofs(np.arange(field.element.dim), slot)[None])
                one = np.zeros(layout.offsets[-1])
                one[offset + at[at < rows.owned]] = 1
                if image(one) < _ROUND_OFF * image(one * _signs(len(one))):
                    found.append(one)
    return found


def _signs(count: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


class Deflation:
    """``A + α N Nᴴ`` as a PETSc shell, and a sparse matrix to precondition it with."""

    def __init__(self, A: PETSc.Mat, vectors: list[Array]) -> None:
        self._A, self._comm, N = A, A.comm.tompi4py(), np.array(vectors)
        self._N = np.linalg.solve(np.linalg.cholesky(self._comm.allreduce(N @ N.conj().T)), N)
        self._pins = self._choose_pins(A.getOwnershipRange()[0])
        self._pinned: PETSc.Mat | None = None
        # α has the size of the matrix on the null space's dofs.
        x, y = A.createVecs()
        x.array[:] = self._N.sum(0) * _signs(N.shape[1])
        A.mult(x, y)
        self.alpha = y.norm() / x.norm()

    def _choose_pins(self, first: int) -> list[int]:
        """One dof for each null vector, such that fixing them removes the null space."""
        N, pins = self._N.copy(), []
        for _ in range(len(N)):
            size = (np.abs(N) ** 2).sum(0)
            i = int(size.argmax()) if size.size else 0
            mine = (size[i], first + i, N[:, i]) if size.size else (0.0, 0, None)
            _, pin, row = max(self._comm.allgather(mine), key=lambda found: found[0])
            N -= np.outer(row, row.conj() @ N) / (row.conj() @ row)
            pins.append(pin)
        return pins

    def component(self, x: PETSc.Vec) -> Array:
        """``N Nᴴ x`` on the owned dofs."""
        return self._comm.allreduce(self._N.conj() @ x.array_r) @ self._N

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product, under the name that PETSc calls."""
        self._A.mult(x, y)
        self.add(x, y, self.alpha)

    def add(self, x: PETSc.Vec, y: PETSc.Vec, factor: float) -> None:
        """``y += factor N Nᴴ x``."""
        work = y.duplicate()
        with work as values:
            values[:] = self.component(x)
        y.axpy(factor, work)
        work.destroy()

    def createVecs(self, _: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Vectors of the matrix's own kind, under the name that PETSc calls."""
        return self._A.createVecs()

    def shell(self) -> PETSc.Mat:
        """The operator."""
        return PETSc.Mat().createPython(self._A.getSizes(), self, self._A.comm).setUp()

    def pinned(self, P: PETSc.Mat) -> PETSc.Mat:
        """A regular copy of a singular matrix, which differs from it in a few diagonal entries.

        It is the same object each time, so that a solver that holds it sees the new values.
        """
        copy = P.convert("aij", PETSc.Mat()) if P.getType() == "nest" else P.copy()
        copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        copy.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        for pin in self._pins if self._comm.rank == 0 else ():
            copy.setValue(pin, pin, self.alpha, addv=True)
        copy.assemble()
        if self._pinned is None:
            copy.setNullSpace(PETSc.NullSpace())
            copy.setTransposeNullSpace(PETSc.NullSpace())
            self._pinned = copy
        else:
            copy.copy(self._pinned, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            copy.destroy()
        return self._pinned
