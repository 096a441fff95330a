"""The test that the result of every linear solve must pass."""

from petsc4py import PETSc

from .._assembly.algebra.layout import entries
from .petsc_utils import refine_once
from .scaling.components import ratio
from .scaling.scales import Scales

_BACKWARD_ERROR = 1e-10
_UNDETERMINED = 1e-2  # if refinement changes this much of a solution, the matrix is singular


def lu_is_accurate(ksp: PETSc.KSP, scales: Scales, b: PETSc.Vec, x: PETSc.Vec) -> bool:
    """Judge a solution from LU whose residual is large relative to ``b``. Collective.

    In a slender part the terms of an equation are far larger than its load, so the residual is
    large although the backward error is at round-off. The same holds for a singular matrix, but
    there a step of iterative refinement changes the solution completely.
    """
    couplings = scales.couplings
    residual = b.duplicate()
    ksp.getOperators()[0].mult(x, residual)
    errors = couplings.backward_errors(entries(b) - entries(residual), entries(x), entries(b))
    residual.destroy()
    step = refine_once(ksp, b, x)
    change = ratio(scales.components.typical(step), couplings.natural_sizes(entries(x)))
    return errors.max() <= _BACKWARD_ERROR and change.max() <= _UNDETERMINED
