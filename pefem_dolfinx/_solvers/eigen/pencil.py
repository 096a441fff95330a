"""The matrices that are passed to SLEPc for an eigenvalue problem."""

from petsc4py import PETSc

from ..._assembly.system import System
from ..._support.parallel import anywhere
from ..petsc_utils import matvec, scaled_copy
from ..scaling.nullspace import Deflation, constant_null_vectors
from ..scaling.scales import Scales


class Pencil:
    """A regular, well-scaled pencil ``(A, M)`` with the eigenvalues of the problem. Collective.

    With one field, both matrices are the problem's own. With several, they may be modified copies.

    Attributes:
        A: The stiffness matrix.
        M: The mass matrix.
    """

    def __init__(self, system: System, A: PETSc.Mat, M: PETSc.Mat) -> None:
        self._scales = scales = Scales(system)
        scales.fit(A)
        # A free constant without mass, such as an enclosed pressure, makes every λ an eigenvalue.
        free = constant_null_vectors(system, A, scales) if scales.count > 1 else []
        massless = [one for one in free if not anywhere(system.comm, matvec(system.layout, M, one))]
        self._deflation = Deflation(system, A, massless, scales) if massless else None
        if self._deflation is not None:
            A = self._deflation.pinned(A)
        if scales.badly_scaled:
            A, M = (scaled_copy(B, scales.rows, scales.columns) for B in (A, M))
        self.A = A
        self.M = M

    def restore(self, x: PETSc.Vec) -> None:
        """Turn an eigenvector of this pencil into one of the problem."""
        if self._scales.badly_scaled:
            with x as values:
                values *= self._scales.columns
        if self._deflation is not None:
            self._deflation.remove(x)


def finite_pencil(
    system: System, A: PETSc.Mat, M: PETSc.Mat, value: float
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return a pencil whose constrained rows have the eigenvalue ``value``, not ∞. Collective.

    The rows ``C x = 0`` become ``value · s C x = λ s C x``, where ``s`` scales them like the mass.
    """
    Q = system.directional_projector()
    Q.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    replaced = Q.createVecLeft()
    replaced.array[:] = system.replaced()
    Q.setDiagonal(replaced, PETSc.InsertMode.ADD_VALUES)
    C = Q.matMult(A)
    s = M.norm() / A.norm()
    stiffness = A.copy()
    mass = M.copy()
    for matrix, factor in ((stiffness, -1.0), (stiffness, value * s), (mass, s)):
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        matrix.axpy(factor, C, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    if anywhere(system.comm, mass.getDiagonal().array_r == 0):
        raise ValueError(
            "The mass form is zero for some unknowns, such as a pressure, so the largest "
            "eigenvalues are infinite. Set eps_target near the eigenvalues that you want."
        )
    return stiffness, mass
