"""A stopping test and a line search for Newton's method that treat each component in its own scale.

PETSc's defaults use the plain norm of the residual. They would stop once the largest field has
converged, or would let that field's round-off hide the progress of the other fields.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import entries
from ..._support.arrays import Array
from ..._support.reporting import warn
from ..scaling.components import ratio
from ..scaling.scales import Scales

_REASONS = PETSc.SNES.ConvergedReason
_ROUND_OFF = 1e-14  # a backward error
_UNEVEN = 1e3  # the ratio of the largest terms in any equations to the smallest
_SMALL_STEP = 1e-7  # relative to the solution
_HIDDEN = 1e-6  # a backward error
_HALVINGS = 20
_DECREASE = 1e-4  # Armijo's constant

Residual = Callable[[PETSc.Vec, PETSc.Vec], None]


class FieldwiseTest:
    """The convergence test for one solve of a SNES. All methods are collective.

    Each component needs a small residual, relative to its first, or a small last step.

    Args:
        scales: The scales of the latest Jacobian.

    Attributes:
        converged: Marks the components that had converged at the last call.
        meets_plain_test: Whether PETSc's own test of the residual was met at the last call.
        is_uneven: Whether the plain norm of the residual may have hidden a component so far.
    """

    def __init__(self, scales: Scales) -> None:
        self._scales = scales
        self._first = np.zeros((2, scales.components.count))  # as Components.row_norms returns them
        self._largest = self._first
        self._has_held = np.ones(self._first.shape, dtype=bool)
        self._is_round_off = np.zeros(scales.components.count, dtype=bool)
        self.converged = np.zeros(scales.components.count, dtype=bool)
        self.meets_plain_test = False
        self._first_norm = 0.0
        self.is_uneven = scales.count > 1

    def __call__(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        """Return the converged reason."""
        couplings = self._scales.couplings
        rtol, atol, _, _ = snes.getTolerances()
        if not np.isfinite(norms[2]):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        if norms[2] < atol:
            return _REASONS.CONVERGED_FNORM_ABS
        residual = couplings.components.row_norms(entries(snes.getFunction()[0]))
        terms = couplings.blocks @ couplings.natural_sizes(entries(snes.getSolution()))
        self._first_norm = self._first_norm if steps else norms[2]
        self.meets_plain_test = norms[2] <= rtol * self._first_norm
        self._first = self._first if steps else residual
        self._largest = np.maximum(self._largest, residual)
        # Some rows start with no residual. But their largest may come from a wild step, so it is
        # trusted only up to the size of their present terms.
        reference = np.maximum(self._first, np.minimum(self._largest, terms))
        # A component without a load needs no smaller backward error than the others of its field.
        field = couplings.components.field
        relative = np.minimum(ratio(reference[0], terms[0]), 1.0)
        of_field = np.where(field[:, None] == field, relative, 0.0).max(1)
        reference[0] = np.maximum(reference[0], of_field * terms[0])
        # The residual of a runaway iterate is round-off too, relative to its huge terms. So that
        # suffices only for conditions, for equations that have held all along, or after a small
        # step.
        is_round_off = residual <= _ROUND_OFF * terms
        self._has_held = self._has_held & is_round_off
        self._has_held[1] = is_round_off[1]
        self._is_round_off = is_round_off.all(0)
        self.converged = ((residual <= rtol * reference) | self._has_held).all(0)
        self.is_uneven |= bool(terms.max() > _UNEVEN * terms[terms > 0].min(initial=np.inf))
        if steps == 0:
            return _REASONS.ITERATING
        if self.converged.all():
            return _REASONS.CONVERGED_FNORM_RELATIVE
        return _REASONS.CONVERGED_SNORM_RELATIVE if self.has_settled(snes) else _REASONS.ITERATING

    def has_settled(self, snes: PETSc.SNES) -> bool:
        """Return whether the last step was small in each component that has not yet converged."""
        couplings = self._scales.couplings
        step = couplings.components.typical(entries(snes.getSolutionUpdate()))
        sizes = couplings.natural_sizes(entries(snes.getSolution()))
        self.converged |= step <= snes.getTolerances()[2] * sizes
        self.converged |= self._is_round_off & (step <= _SMALL_STEP * sizes)
        return bool(self.converged.all())


def warn_of_hidden_components(snes: PETSc.SNES, scales: Scales) -> None:
    """Warn if PETSc's convergence test has been met by the largest component alone. Collective."""
    F = entries(snes.getFunction()[0])
    errors = scales.couplings.backward_errors(F, entries(snes.getSolution()))
    if errors.max() > max(_HIDDEN, _UNEVEN * errors.min(), _UNEVEN * snes.getTolerances()[0]):
        warn(
            "The nonlinear solver has stopped, but one component still has a backward error of "
            f"{errors.max():.1e}. The chosen snes_type or line search measures all fields in one "
            "norm. Use the defaults, or scale the equations to similar sizes."
        )


def shorten(
    residual: Residual, scales: Scales, F: PETSc.Vec, x: PETSc.Vec, step: PETSc.Vec
) -> None:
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
        if merit(entries(after)) <= max((1 - _DECREASE * candidate) * before, _ROUND_OFF):
            length = float(candidate)
            break
    trial.destroy()
    after.destroy()
    step.scale(length)
