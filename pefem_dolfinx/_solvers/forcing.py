"""How exactly to solve for each step of Newton's method.

A step leaves the linear residual, and a nonlinear one that grows with the square of the step.
There is no gain in making the first much smaller than the second, as Eisenstat and Walker showed.
"""

from petsc4py import PETSc

from .._assembly.algebra.layout import entries
from .._support.arrays import Array
from .scales import Scales

_FIRST, _LOOSEST = 1e-3, 1e-2  # relative residuals
_MARGIN = 0.1


class Forcing:
    """Remembers the last residual of one solve. Collective."""

    def __init__(self) -> None:
        self._last: Array | None = None
        self._first = 0.0

    def tolerance(self, snes: PETSc.SNES, J: PETSc.Mat, scales: Scales) -> float:
        """The next step's absolute tolerance. The Jacobian must still be the last step's.

        Our solvers measure the step's error. The line search judges by the residual, which is up
        to the size of the matrix times that.
        """
        return self._residual(snes, scales) / _size(J, scales)

    def _residual(self, snes: PETSc.SNES, scales: Scales) -> float:
        """The linear residual that the next step may leave."""
        F, norm = entries(snes.getFunction()[0]), scales.residual_norm
        last, self._last = self._last, F
        if last is None or snes.getIterationNumber() == 0:
            self._first = norm(F)
            return _FIRST * self._first
        size, size_before = norm(F), norm(last)
        if not size * size_before > 0:
            return 0.0
        change = snes.getFunction()[0].duplicate()
        snes.getKSP().getOperators()[0].mult(snes.getSolutionUpdate(), change)
        nonlinear = norm(F - last + entries(change))
        change.destroy()
        expected = nonlinear * (size / size_before) ** 2
        wanted = snes.getTolerances()[0] * self._first
        return min(_MARGIN * max(expected, wanted), _LOOSEST * size)


def _size(J: PETSc.Mat, scales: Scales) -> float:
    """The size of a typical row of ``R J C``."""
    if scales.count > 1:
        return float(scales.blocks.max())
    diagonal = J.getDiagonal()
    size = diagonal.norm() / J.getSize()[0] ** 0.5
    diagonal.destroy()
    return size or float("inf")
