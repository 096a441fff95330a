"""A line search and a stopping test for Newton's method, for fields of very different scales.

PETSc's defaults use the plain norm of the residual. They would stop once the largest field has
converged, or would let that field's round-off hide the progress of the other fields.
"""

import weakref

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import entries
from ..._support.arrays import Array
from ..options.options import Options
from ..scaling.scales import Scales

_ROUND_OFF = 1e-14
_HALVINGS = 20
_DECREASE = 1e-4  # Armijo's constant


class FieldwiseNewton:
    """Replaces the default line search and stopping test of a SNES. Collective.

    A line search or a test that the user has chosen stays in place.

    Args:
        snes: The solver. It keeps this object alive.
        scales: The scales of the latest Jacobian.
        options: The user's options.
    """

    def __init__(self, snes: PETSc.SNES, scales: Scales, options: Options) -> None:
        self._snes = weakref.proxy(snes)
        self._scales = scales
        self._largest = np.zeros(scales.count)
        if snes.getConvergenceTest() is None and options.chosen("snes_convergence_test") is None:
            snes.setConvergenceTest(self._test)
        search = snes.getLineSearch()
        if search.getType() == "bt" and options.chosen("snes_linesearch_type") is None:
            search.setType("basic")
            snes.setLineSearchPreCheck(self._shorten)

    def _test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        """Return the converged reason. Every field needs a small residual or a small last step."""
        reasons = PETSc.SNES.ConvergedReason
        scales = self._scales
        rtol, atol, stol, _ = snes.getTolerances()
        if not np.isfinite(norms[2]):
            return reasons.DIVERGED_FUNCTION_NANORINF
        if norms[2] < atol:
            return reasons.CONVERGED_FNORM_ABS
        F = entries(snes.getFunction()[0])
        x = entries(snes.getSolution())
        # The scales change with the Jacobian, so only the test for round-off uses them.
        residual = scales.norms(F)
        self._largest = np.maximum(self._largest, residual) if steps else residual
        if steps == 0:
            return reasons.ITERATING
        small = (residual <= rtol * self._largest) | self._is_round_off(F, x)
        if small.all():
            return reasons.CONVERGED_FNORM_RELATIVE
        settled = scales.norms(entries(snes.getSolutionUpdate())) < stol * scales.norms(x)
        return reasons.CONVERGED_SNORM_RELATIVE if (small | settled).all() else reasons.ITERATING

    def _is_round_off(self, F: Array, x: Array) -> Array:
        """Return, for each field, whether its residual is round-off relative to its terms."""
        scales = self._scales
        terms = scales.blocks @ scales.norms(x / scales.columns)
        return scales.norms(scales.rows * F) <= _ROUND_OFF * terms

    def _shorten(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Halve the step until it lowers the scaled residual. Returns True if it was shortened."""
        scales = self._scales
        F = self._snes.getFunction()[0]
        before = scales.residual_norm(entries(F))
        trial = x.duplicate()
        residual = F.duplicate()
        length = 1.0  # take the full step if no length helps, as happens near round-off
        for candidate in 0.5 ** np.arange(_HALVINGS):
            trial.waxpy(-candidate, step, x)
            self._snes.computeFunction(trial, residual)
            after = entries(residual)
            lower = scales.residual_norm(after) <= (1 - _DECREASE * candidate) * before
            if lower or self._is_round_off(after, entries(trial)).all():
                length = float(candidate)
                break
        trial.destroy()
        residual.destroy()
        step.scale(length)
        return length < 1
