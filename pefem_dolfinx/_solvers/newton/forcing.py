"""The forcing term of an inexact Newton method: how accurately to solve for each step.

After a step, the residual is that of the linear solve plus a nonlinear part that grows with the
square of the step. There is no gain in making the linear part much smaller than the nonlinear part,
as Eisenstat and Walker showed.
"""

from petsc4py import PETSc

from ..._assembly.algebra.layout import entries
from ..._support.arrays import Array
from ..scaling.scales import Scales

_LOOSEST = 1e-3  # a relative residual
_MARGIN = 0.1


class Forcing:
    """Chooses the linear tolerance for each step of one nonlinear solve. Collective.

    The default linear solvers measure the error of a step, but the line search measures the
    residual. The residual is about the size of the matrix times the error. After each step, this
    estimate is corrected by the factor by which the actual residual exceeded it.
    """

    def __init__(self) -> None:
        self._last: Array | None = None  # the last step's right-hand side
        self._first = self._asked = 0.0  # the initial residual; the last step's target residual
        self._excess = 1.0

    def tolerance(self, snes: PETSc.SNES, J: PETSc.Mat, scales: Scales) -> float:
        """Return the next step's absolute tolerance. ``J`` must still be the previous Jacobian."""
        F = entries(snes.getFunction()[0])
        norm = scales.residual_norm
        last = self._last
        self._last = F
        allowed = _LOOSEST * norm(F)
        if last is None or snes.getIterationNumber() == 0:
            self._first = norm(F)
        elif self._asked > 0:
            change = snes.getFunction()[0].duplicate()
            snes.getKSP().getOperators()[0].mult(snes.getSolutionUpdate(), change)
            linear = last - entries(change)
            change.destroy()
            self._excess = max(self._excess * norm(linear) / self._asked, 1.0)
            expected = norm(F - linear) * (norm(F) / norm(last)) ** 2
            wanted = snes.getTolerances()[0] * self._first
            allowed = min(allowed, _MARGIN * max(expected, wanted))
        self._asked = allowed
        return allowed / (self._excess * _size(J, scales))


def _size(J: PETSc.Mat, scales: Scales) -> float:
    """Return the size of a typical row of the scaled Jacobian ``R J C``."""
    if scales.count > 1:
        return float(scales.blocks.max())
    diagonal = J.getDiagonal()
    size = diagonal.norm() / J.getSize()[0] ** 0.5
    diagonal.destroy()
    return size or float("inf")
