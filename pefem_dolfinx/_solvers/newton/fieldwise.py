"""A stopping test and a line search for Newton's method that treat each component in its own scale.

PETSc's defaults use the plain norm of the residual. They would stop once the largest field has
converged, or would let that field's round-off hide the progress of the other fields.
"""

from contextlib import suppress

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import entries
from ..._support.arrays import Array
from ..._support.reporting import warn
from ..acceptance import ROUND_OFF
from ..petsc_utils import Map
from ..scaling.components import ratio
from ..scaling.scales import Scales

_REASONS = PETSc.SNES.ConvergedReason
_UNEVEN = 1e3  # the ratio of the largest terms in any equations to the smallest
_SMALL_STEP = 1e-7  # relative to the solution
_HIDDEN = 1e-6  # a backward error
_HALVINGS = 20
_DECREASE = 1e-4  # Armijo's constant


class FieldwiseTest:
    """The convergence test for one solve of a SNES. All methods are collective.

    Each component needs a small residual, relative to its first, or a small last step. The test
    decides from a record of the sizes of the residual and of its terms at each iterate.

    Args:
        scales: The scales of the latest Jacobian.
    """

    def __init__(self, scales: Scales) -> None:
        self._scales = scales
        # Both are (iterates, 2, components), for the free and for the constrained rows.
        self._residuals = self._terms = np.zeros((0, 2, scales.components.count))

    def __call__(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        """Record the present iterate, and return the converged reason."""
        couplings = self._scales.couplings
        rtol, atol, _, _ = snes.getTolerances()
        if not np.isfinite(norms[2]):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        if norms[2] < atol:
            return _REASONS.CONVERGED_FNORM_ABS
        residual = couplings.components.row_norms(entries(snes.getFunction()[0]))
        terms = couplings.blocks @ couplings.natural_sizes(entries(snes.getSolution()))
        self._residuals = np.concatenate([self._residuals, [residual]])
        self._terms = np.concatenate([self._terms, [terms]])
        if steps == 0:
            return _REASONS.ITERATING
        if self._has_small_residual(rtol).all():
            return _REASONS.CONVERGED_FNORM_RELATIVE
        return _REASONS.CONVERGED_SNORM_RELATIVE if self.has_settled(snes) else _REASONS.ITERATING

    def _has_small_residual(self, rtol: float) -> Array:
        """Mark the components whose residual has fallen by ``rtol``, or has never needed to."""
        residuals = self._residuals
        terms = self._terms[-1]
        # Some rows start with no residual. But their largest may come from a wild step, so it is
        # trusted only up to the size of their present terms.
        reference = np.maximum(residuals[0], np.minimum(residuals.max(0), terms))
        # A component without a load needs no smaller backward error than the others of its field.
        field = self._scales.components.field
        relative = np.minimum(ratio(reference[0], terms[0]), 1.0)
        of_field = np.where(field[:, None] == field, relative, 0.0).max(1)
        reference[0] = np.maximum(reference[0], of_field * terms[0])
        # The residual of a runaway iterate is round-off too, relative to its huge terms. So that
        # suffices only for equations that have held all along, and for conditions.
        is_round_off = residuals <= ROUND_OFF * self._terms
        holds = np.array([is_round_off[:, 0].all(0), is_round_off[-1, 1]])
        return ((residuals[-1] <= rtol * reference) | holds).all(0)

    def has_settled(self, snes: PETSc.SNES) -> bool:
        """Return whether the last step was small in each component whose residual is not."""
        couplings = self._scales.couplings
        rtol, _, stol, _ = snes.getTolerances()
        step = couplings.components.typical(entries(snes.getSolutionUpdate()))
        sizes = couplings.natural_sizes(entries(snes.getSolution()))
        is_round_off = (self._residuals[-1] <= ROUND_OFF * self._terms[-1]).all(0)
        allowed = np.where(is_round_off, max(stol, _SMALL_STEP), stol) * sizes
        return bool((self._has_small_residual(rtol) | (step <= allowed)).all())

    def meets_plain_test(self, rtol: float) -> bool:
        """Return whether the last iterate has met PETSc's own test of the residual."""
        norms = np.linalg.norm(self._residuals, axis=(1, 2))
        return len(norms) > 1 and bool(norms[-1] <= rtol * norms[0])

    def is_uneven(self) -> bool:
        """Return whether the plain norm of the residual may have hidden a component so far."""
        least = np.where(self._terms > 0, self._terms, np.inf).min((1, 2))
        return self._scales.count > 1 or bool((self._terms.max((1, 2)) > _UNEVEN * least).any())


def warn_of_hidden_components(snes: PETSc.SNES, scales: Scales) -> None:
    """Warn if PETSc's convergence test has been met by the largest component alone. Collective."""
    F = entries(snes.getFunction()[0])
    x = entries(snes.getSolution())
    if snes.getType().startswith("vi"):
        # A dof that presses against its bound has converged. So cut each residual down to what
        # would move its dof as far as the bound.
        components = scales.components
        stiffness = (scales.couplings.pivots / np.sqrt(components.sizes))[components.of_dof]
        # PETSc raises if no bounds are set, and its infinite bound is a huge finite number.
        with suppress(PETSc.Error), np.errstate(over="ignore"):
            lower, upper = map(entries, snes.getVariableBounds())
            F = np.clip(F, stiffness * (x - upper), stiffness * (x - lower))
    errors = scales.couplings.backward_errors(F, x)
    if errors.max() > max(_HIDDEN, _UNEVEN * errors.min(), _UNEVEN * snes.getTolerances()[0]):
        warn(
            "The nonlinear solver has stopped, but one component still has a backward error of "
            f"{errors.max():.1e}. The chosen snes_type or line search measures all fields in one "
            "norm. Use the defaults, or scale the equations to similar sizes."
        )


def shorten(residual: Map, scales: Scales, F: PETSc.Vec, x: PETSc.Vec, step: PETSc.Vec) -> None:
    """Halve the step from ``x`` to ``x − step`` until it lowers the scaled residual. Collective.

    Args:
        residual: Assembles the residual at its first argument into its second.
        scales: The scales of the Jacobian at ``x``.
        F: The residual at ``x``.
        x: The present iterate.
        step: The Newton step, which is scaled in place.
    """
    couplings = scales.couplings
    terms = couplings.blocks @ couplings.natural_sizes(np.abs(entries(x)) + np.abs(entries(step)))

    def merit(values: Array) -> float:
        norms = couplings.components.row_norms(values)
        return float(np.linalg.norm(ratio(norms, np.where(terms > 0, terms, np.inf))))

    before = merit(entries(F))
    trial = x.duplicate()
    after = F.duplicate()
    length = 1.0  # take the full step if no length helps
    for candidate in 0.5 ** np.arange(_HALVINGS):
        trial.waxpy(-candidate, step, x)
        residual(trial, after)
        if merit(entries(after)) <= max((1 - _DECREASE * candidate) * before, ROUND_OFF):
            length = float(candidate)
            break
    trial.destroy()
    after.destroy()
    step.scale(length)
