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

_ROUND_OFF = 1e-14  # a backward error that refinement cannot improve
_AIM = 100.0  # a backward error of more than this many times the solver's tolerance is refined
_LIMIT = 1e3  # and one that stays above this many times the tolerance is a failure,
_LEAST_LIMIT = 1e-10  # unless it is below this
_REFINEMENTS = 4
_USELESS = 0.1  # a backward error
_SUSPECT = 1e-4  # a larger residual, relative to the load, may mean that the matrix is singular
_UNDETERMINED = 1e-2  # and it is, if a further correction changes this much of the solution
_WIDE_CONTRAST = 1e10


class LinearSystem(NamedTuple):
    """A linear system ``A x = b``, on arrays of owned entries.

    Attributes:
        b: The right-hand side.
        product: Computes ``A x``.
        correction: Solves with ``A`` to a relative tolerance, or returns ``None`` if that fails.
        couplings: The sizes of the blocks of ``A``.
        is_driven: Marks the components that the load reaches. The others are zero.
    """

    b: Array
    product: Callable[[Array], Array]
    correction: Callable[[Array, float], Array | None]
    couplings: Couplings
    is_driven: Array


def refine(system: LinearSystem, x: Array, tolerance: float) -> str | None:
    """Test the solution ``x``, and improve it in place if necessary. Collective.

    Args:
        system: The system.
        x: The owned entries of the solution.
        tolerance: The relative tolerance of the solver, which is zero for a direct one.

    Returns:
        ``None`` if the solution is accepted, or else a phrase that says what is wrong with it.
    """
    b, product, correction, couplings, _ = system
    components = couplings.components
    aim = max(_AIM * tolerance, _ROUND_OFF)
    # An iteration leaves noise in a component that nothing drives, and noise has no scale.
    is_driven = system.is_driven[components.of_dof]
    x *= is_driven
    residual = b - product(x)
    errors = couplings.backward_errors(residual, x, b)
    # A solver that has solved no component, as when its smoother diverges, will not do so now.
    is_useless = errors[system.is_driven].min(initial=np.inf) > _USELESS
    for _ in range(0 if is_useless else _REFINEMENTS):
        if not aim < errors.max() < np.inf:
            break
        # The round-off in the residual of a large component would hide a small one.
        failing = residual * (errors > aim)[components.of_dof]
        if (step := correction(failing, _ROUND_OFF / errors.max())) is None:
            break
        refined = x + step * is_driven
        new_residual = b - product(refined)
        new_errors = couplings.backward_errors(new_residual, refined, b)
        if not (new_errors < errors / 2)[errors > aim].any():
            break
        x[:] = refined
        residual = new_residual
        errors = new_errors
    if not errors.max() <= max(_LIMIT * tolerance, _LEAST_LIMIT):
        return f"a backward error of {errors.max():.1e}"

    # A singular matrix has a huge solution, whose backward error is small too. But so has a
    # slender part. The difference is that only the slender part's solution is determined.
    relative = couplings.relative_residuals(residual, x, b).max()
    may_be_singular = relative > _SUSPECT + _LIMIT * tolerance
    # Where the coefficients differ widely, the large rows hide the small ones from both tests.
    if may_be_singular or couplings.contrast > _WIDE_CONTRAST:
        step = correction(residual, 0.1 * _UNDETERMINED)
        sizes = couplings.natural_sizes(x)
        if step is None or ratio(components.typical(step), sizes).max() > _UNDETERMINED:
            if couplings.contrast <= _WIDE_CONTRAST:
                return f"a relative residual of {relative:.1e}"
            return (
                "a solution that round-off leaves undetermined, since the coefficients of one "
                f"field differ by a factor of {couplings.contrast:.0e} (reduce that contrast),"
            )
        x += step * is_driven
    return None
