"""The one test that the result of every linear solve must pass, and the refinement that follows.

A solution is accepted if its backward error is small in each component of each field. A Krylov
method measures all unknowns in one norm, and LU loses digits when it pivots. Both are corrected
by solving again for the residual of just those components that fail.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .scaling.components import Couplings, ratio

ROUND_OFF = 1e-14
"""A backward error that neither refinement nor a step of Newton's method can improve."""

_AIM = 100.0  # a backward error of more than this many times the solver's tolerance is refined
_LIMIT = 1e3  # and one that stays above this many times the tolerance is a failure,
_LEAST_LIMIT = 1e-10  # unless it is below this
_REFINEMENTS = 4
_USELESS = 0.1  # a backward error, or a residual relative to the load
_SUSPECT = 1e-4  # a larger residual, relative to the load, may mean that the matrix is singular
_UNDETERMINED = 1e-2  # and it is, if a further correction changes this much of the solution
_BENDING = 1e8  # an iteration may leave a slender part a residual of this many times its tolerance
_WIDE_CONTRAST = 1e10


class _Measured(NamedTuple):
    """A solution, its residual, and by component the natural sizes and the errors."""

    x: Array
    residual: Array
    sizes: Array
    backward_errors: Array
    relative_residuals: Array


def refine(
    b: Array,
    x: Array,
    product: Callable[[Array], Array],
    correction: Callable[[Array, float], Array | None],
    couplings: Couplings,
    is_driven: Array,
    tolerance: float,
) -> tuple[Array, str | None]:
    """Test a solution of ``A x = b``, and improve it if necessary. Collective.

    Args:
        b: The owned entries of the right-hand side.
        x: Those of the solution.
        product: Computes ``A x``.
        correction: Solves with ``A`` to a relative tolerance, or returns ``None`` if that fails.
        couplings: The sizes of the blocks of ``A``.
        is_driven: Marks the components that the load reaches. The others are zero.
        tolerance: The relative tolerance of the solver, which is zero for a direct one.

    Returns:
        The solution, and ``None`` if it is accepted or else a phrase that says what is wrong.
    """
    components = couplings.components
    given = components.row_norms(b)
    # An iteration leaves noise in a component that nothing drives, and noise has no scale.
    kept = is_driven.all() or is_driven[components.of_dof]

    def measure(x: Array) -> _Measured:
        residual = b - product(x)
        norms = components.row_norms(residual)
        sizes = couplings.natural_sizes(x)
        errors = ratio(norms, couplings.blocks @ sizes + given).max(0)
        return _Measured(x, residual, sizes, errors, ratio(norms[0], couplings.loads(given, sizes)))

    aim = max(_AIM * tolerance, ROUND_OFF)
    best = measure(x * kept)
    # A solver that has solved no component, as when its smoother diverges, will not do so now.
    is_useless = best.backward_errors[is_driven].min(initial=np.inf) > _USELESS
    for _ in range(0 if is_useless else _REFINEMENTS):
        errors = best.backward_errors
        if not aim < errors.max() < np.inf:
            break
        # The round-off in the residual of a large component would hide a small one.
        failing = best.residual * (errors > aim)[components.of_dof]
        if (step := correction(failing, ROUND_OFF / errors.max())) is None:
            break
        refined = measure(best.x + step * kept)
        if not (refined.backward_errors < errors / 2)[errors > aim].any():
            break
        best = refined
    if not (error := best.backward_errors.max()) <= max(_LIMIT * tolerance, _LEAST_LIMIT):
        return best.x, f"a backward error of {error:.1e}"

    # A singular matrix has a huge solution, whose backward error is small too. But so has a
    # slender part. The difference is that only the slender part's solution is determined.
    relative = best.relative_residuals.max()
    is_suspect = relative > _SUSPECT + _LIMIT * tolerance
    # The components of a free rotation load each other, which would excuse all their residuals.
    unbalanced = _least_unbalanced(best.residual, given, couplings)
    is_suspect |= unbalanced > _SUSPECT + _BENDING * tolerance
    # Where the coefficients differ widely, the large rows hide the small ones from both tests.
    is_wide = couplings.contrast > _WIDE_CONTRAST
    if not (is_suspect or is_wide):
        return best.x, None
    step = correction(best.residual, 0.1 * _UNDETERMINED)
    if step is not None and ratio(components.typical(step), best.sizes).max() <= _UNDETERMINED:
        x = best.x + step * kept
        # Round-off can leave a singular matrix, or its coarse level, just regular enough for that.
        unbalanced = _least_unbalanced(b - product(x), given, couplings)
        if unbalanced <= _USELESS + _BENDING * tolerance:
            return x, None
    if not is_wide:
        return best.x, f"a relative residual of {max(relative, unbalanced):.1e}"
    return best.x, (
        "a solution that round-off leaves undetermined, since the coefficients of one field differ "
        f"by a factor of {couplings.contrast:.0e} (reduce that contrast),"
    )


def _least_unbalanced(residual: Array, given: Array, couplings: Couplings) -> float:
    """Return the least ratio of a component's residual to a load of its own. Collective."""
    loads = couplings.own_loads(given)
    shares = ratio(couplings.components.row_norms(residual)[0], loads)
    return float(shares[loads > 0].min()) if loads.any() else 0.0
