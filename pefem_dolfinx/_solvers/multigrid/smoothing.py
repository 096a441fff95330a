"""The smoother on the fine level of the multigrid.

These classes are the Python contexts of PETSc objects, so PETSc dictates their method names.
"""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..._kernels.rows import off_diagonal_block
from ..._kernels.sweep import GaussSeidel, GaussSeidelSweep
from ..._support.arrays import Array
from ..petsc_utils import Map, richardson_step
from ..structure import NONE, Symmetry
from .exact_rows import HardRows
from .interface_smoothing import InterfaceSweep, damping

LEVEL = "pefem_level"


class Level(NamedTuple):
    """The data of a :class:`FineSweep`, stored in the attribute ``LEVEL`` of its preconditioner.

    Attributes:
        bs: The number of components of the field.
        at: The owned rows of the field, or ``None`` if the matrix has no other rows.
        coarse: The coarse solver.
        together: On a cut mesh, the matrix of :meth:`Joined.together`.
        hard: Marks the field's owned nodes that are solved by LU, or ``None`` if no rank has any.
        symmetry: The symmetry of the matrix, which the smoothing keeps.
    """

    bs: int
    at: Array | None
    coarse: PETSc.KSP
    together: PETSc.Mat | None
    hard: Array | None
    symmetry: Symmetry = NONE


class FineSweep(GaussSeidel):
    """The Gauss-Seidel sweep on the user's space.

    On a cut mesh, an :class:`InterfaceSweep` follows it. The hard rows are solved last. For a
    symmetric matrix, the smoothing after the coarse correction mirrors that, and solves them first.

    On the small levels of GAMG, PETSc's SOR is faster than this package's sweep, but it has no
    transpose. A transposed cycle reaches :meth:`applyTranspose` first, which replaces SOR there.

    Attributes:
        far: The matrix's entries in other ranks' columns, which the sweep ignores.
        hard: The solver for the hard rows, which the sweep leaves out, or ``None``.
        symmetry: The symmetry of the matrix.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        """Copy the preconditioner's matrix for the sweep, and factorise its hard rows."""
        A = pc.getOperators()[1]
        level = pc.getAttr(LEVEL)
        A = A.getPythonContext().A if A.getType() == "python" else A
        W = level.together
        self.__dict__.clear()  # free the old copy of the matrix before making a new one
        at = level.at
        self.symmetry = level.symmetry
        self.hard = None
        if level.hard is not None:
            rows = np.arange(A.getLocalSize()[0]) if at is None else at
            is_hard = np.repeat(level.hard, level.bs)
            at = rows[~is_hard]
            self.hard = HardRows(A, np.sort(rows[is_hard]), self.symmetry.symmetric)
        self.sweep = GaussSeidelSweep(A, level.bs, at, None if W is None else damping(A, W))
        self.far = off_diagonal_block(A)
        self._after: list[InterfaceSweep | HardRows] = [] if W is None else [InterfaceSweep(A, W)]
        self._after += [self.hard] if self.hard else []

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b`` by a linear map with the symmetry of the matrix."""
        if self.hard is None or self.symmetry == NONE:
            self.start(pc, b, x)
            return
        x.zeroEntries()
        _improve(self, b, x)
        self.hard.correct(b, x)

    def start(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b`` by one sweep from a zero guess, followed by its corrections."""
        x.zeroEntries()
        super().apply(pc, b, x)
        for step in self._after:
            step.correct(b, x)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the transpose of :meth:`apply`."""
        coarse = pc.getAttr(LEVEL).coarse
        if coarse.getPC().getType() == "gamg":
            coarse.setUp()
            gamg = coarse.getPC()
            for level in range(1, gamg.getMGLevels()):
                smoother = gamg.getMGSmoother(level).getPC()
                if smoother.getType() == "sor":
                    smoother.setType("python")
                    smoother.setPythonContext(GaussSeidel())
        if self.symmetry.symmetric:
            self.apply(pc, b, x)
            return
        x.zeroEntries()
        residual = b.copy()
        if self.symmetry.hermitian:
            residual.conjugate()
            self.apply(pc, residual, x)
            x.conjugate()
            residual.destroy()
            return
        for step in reversed(self._after):
            step.correct_transposed(residual, x)
        swept = x.duplicate()
        swept.zeroEntries()
        super().applyTranspose(pc, residual, swept)
        x.axpy(1.0, swept)
        residual.destroy()
        swept.destroy()


class FineOperator:
    """The fine level's matrix, as a shell.

    Right after a sweep, the sweep's intermediate results give the matrix-vector product cheaply.

    Attributes:
        A: The matrix.
        swept: The sweep that has just run, if any, and the identity and the sum of its result.
            Any other vector is multiplied by the matrix itself.
    """

    def __init__(self, A: PETSc.Mat) -> None:
        self.take(A)

    def take(self, A: PETSc.Mat) -> None:
        """Replace the wrapped matrix by ``A``."""
        self.A = A
        self.swept: tuple[FineSweep | None, int, complex] = None, 0, 0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = A x``."""
        swept, *result = self.swept
        self.swept = None, 0, 0
        if swept is None or result != [x.id, x.sum()]:
            self.A.mult(x, y)
            return
        y.zeroEntries()
        with y.getBuffer() as values:
            swept.sweep.product(values)
        if swept.far is not None:
            swept.far.multAdd(x, y, y)
        if (hard := swept.hard) is not None:
            y.array[:] += hard.from_own_columns(x.array_r)
            y.array[hard.at] = hard.product(x)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = Aᵀ x``."""
        self.A.multTranspose(x, y)


class Smoother:
    """Richardson's method, as a Python ``KSP`` for a :class:`FineOperator` and :class:`FineSweep`.

    It avoids multiplying by the matrix itself, which would cost more than the sweep.
    """

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Improve the guess ``x`` for ``A x = b``."""
        A = ksp.getOperators()[0]
        pc = ksp.getPC()
        if A.getType() != "python" or not is_ours(ksp):  # the user has replaced A or the sweep
            _richardson(ksp, A.mult, pc.apply, b, x)
            return
        fine = pc.getPythonContext()
        for _ in range(ksp.max_it):
            is_zero = x.norm(PETSc.NormType.INFINITY) == 0  # cached for a zeroed vector
            if is_zero:
                fine.start(pc, b, x)
            else:
                _improve(fine, b, x)
            A.getPythonContext().swept = (fine, x.id, x.sum()) if is_zero else (None, 0, 0)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Improve the guess ``x`` for ``Aᵀ x = b``."""
        _richardson(ksp, ksp.getOperators()[0].multTranspose, ksp.getPC().applyTranspose, b, x)


def _richardson(ksp: PETSc.KSP, A: Map, inverse: Map, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Run ``ksp.max_it`` steps of ``x += inverse(b − A x)``."""
    for _ in range(ksp.max_it):
        richardson_step(A, inverse, b, x)
    ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)


def _improve(fine: FineSweep, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Run one sweep from the nonzero guess ``x``, and solve the hard rows after or before it."""
    if fine.hard is not None and fine.symmetry != NONE:
        fine.hard.correct(b, x)
    own = b  # b minus the part of A x that comes from other ranks' columns
    if fine.far is not None:
        own = b.duplicate()
        fine.far.mult(x, own)
        own.aypx(-1.0, b)
    with own.getBuffer(readonly=True) as source, x.getBuffer() as target:
        if fine.hard is not None:
            source = source - fine.hard.from_own_columns(target)
        fine.sweep.improve(source, target)
    if own is not b:
        own.destroy()
    if fine.hard is not None and fine.symmetry == NONE:
        fine.hard.correct(b, x)


def is_ours(smoother: PETSc.KSP) -> bool:
    """Return whether a level's solver is a :class:`Smoother` with a :class:`FineSweep`."""
    pairs = (smoother, Smoother), (smoother.getPC(), FineSweep)
    return all(
        item.getType() == "python" and isinstance(item.getPythonContext(), kind)
        for item, kind in pairs
    )
