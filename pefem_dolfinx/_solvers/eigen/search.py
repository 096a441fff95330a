"""The search for all wanted eigenpairs, with their multiplicities.

An iteration from one vector sees only one copy of a multiple eigenvalue, and may stop before it has
seen the others. So the pairs that were found are deflated, and a new iteration from a random vector
looks for the best remaining eigenvalue. The search ends when that one lies beyond those needed.
"""

from typing import Protocol

import numpy as np

from ..._support.arrays import Array
from .pencil import Pairs, Pencil
from .wanted import Wanted

_GAP = 0.1  # a cluster ends after k eigenvalues if the next is further by the fraction _GAP / k
_LARGEST_CLUSTER = 12  # the search does not follow a cluster for more eigenvalues than this
_INFINITE = 1e13  # an eigenvalue is infinite if it is this much further than the nearest one
_BACKWARD_ERROR = 1e-8  # a looser tolerance of the solver raises this limit


class EigenMethod(Protocol):
    """One way to compute eigenpairs. All methods are collective.

    Attributes:
        shift: The shift that it inverts or preconditions at.
        spare: The number of pairs that it is worth computing beyond those asked for.
        tolerance: The relative residual of its pairs. :meth:`start` sets it.
        rough: The relative residual at which it can tell where an eigenvalue lies.
        can_deflate: Whether :meth:`remaining` is available. :meth:`start` sets it.
    """

    shift: complex
    spare: int
    tolerance: float
    rough: float
    can_deflate: bool

    def start(self, n: int) -> Pairs:
        """Run the problem's own ``EPS`` for at least ``n`` pairs, and return all that converge."""

    def remaining(self, basis: Array, count: int, tolerance: float) -> Pairs:
        """Compute the best ``count`` pairs after deflating the invariant subspace ``basis``.

        Together with ``basis``, their vectors span an invariant subspace again. The result is empty
        if no eigenvalue remains.
        """


def search(method: EigenMethod, pencil: Pencil, wanted: Wanted, n: int) -> Pairs:
    """Compute the ``n`` most wanted pairs and a few more, in that order. Collective.

    Raises:
        RuntimeError: If there are too few pairs, or one of them is not accurate.
    """
    comm = pencil.system.comm
    found = method.start(n)
    furthest = _INFINITE * np.abs(found.values - method.shift).min(initial=np.inf)

    def finite(pairs: Pairs) -> Pairs:
        return pairs.take(np.abs(pairs.values - method.shift) <= furthest)

    enough = n + method.spare if wanted.is_ranked else n
    found = finite(found).take(np.s_[: enough + _LARGEST_CLUSTER * method.can_deflate])
    _require(len(found.values), n)
    basis = found.added_to(comm, found.storable_vectors()[:0])
    while True:
        pairs = pencil.pairs_in(basis)
        pairs = pairs.take(wanted.order(pairs.values))
        if not method.can_deflate:
            pairs = _accepted(pencil, pairs, method.tolerance, needed=n)
            break
        _accepted(pencil, pairs, method.tolerance, needed=len(basis))
        missing = finite(method.remaining(basis, 1, method.rough)).values
        if len(missing) == 0:
            break
        nearest = wanted.distances(missing).min()
        count = _complete(wanted.distances(pairs.values), nearest, enough, wanted, method.rough)
        if count is not None:
            return pairs.take(np.s_[:count])
        more = finite(method.remaining(basis, max(method.spare, 1), method.tolerance))
        known = len(basis)
        basis = more.added_to(comm, basis)
        if len(basis) == known:
            raise RuntimeError(
                f"The eigensolver has missed an eigenvalue near {np.real_if_close(missing[0]):.6g}"
                ", and cannot compute it. Set eps_target near it, or raise eps_tol."
            )
    _require(len(pairs.values), n)
    return pairs


def _complete(
    distances: Array, missing: float, enough: int, wanted: Wanted, error: float
) -> int | None:
    """Return how many pairs to keep, or ``None`` if the missing eigenvalue is needed too.

    Args:
        distances: The sorted distances of the eigenvalues that were found.
        missing: The distance of the best eigenvalue that was not found.
        enough: The least number of pairs to keep. More are kept, up to the end of a cluster.
        wanted: The part of the spectrum.
        error: The relative error of ``missing``.
    """
    slack = error * max(abs(missing), wanted.resolution)
    known = distances[distances <= missing + slack]
    following = np.minimum(np.append(known[1:], np.inf), missing - slack)
    counts = np.arange(1, len(known) + 1)
    is_gap = following - known > _GAP / counts * np.maximum(np.abs(known), wanted.resolution)
    ends = counts[(is_gap & (counts >= enough)) | (counts == enough + _LARGEST_CLUSTER)]
    return int(ends[0]) if len(ends) else None


def _require(count: int, n: int) -> None:
    if count < n:
        raise RuntimeError(
            f"The eigensolver found {count} of {n} eigenvalues. Ask for fewer, refine the mesh, or "
            "raise eps_max_it in petsc_options."
        )


def _accepted(pencil: Pencil, pairs: Pairs, tolerance: float, needed: int) -> Pairs:
    """Return the accurate pairs, or raise ``RuntimeError`` unless the first ``needed`` ones are."""
    errors = pencil.backward_errors(pairs)
    limit = max(_BACKWARD_ERROR, 30 * tolerance)
    if not (error := errors[:needed].max()) <= limit:
        raise RuntimeError(
            f"The eigensolver returned a pair with a backward error of {error:.1e}. If you have "
            "set st_ options, their linear solver is too inexact: leave them out, or use "
            'st_ksp_type "gmres" with st_ksp_rtol 1e-12. Otherwise both forms may vanish for the '
            "same function: add a boundary condition or a Lagrange multiplier."
        )
    return pairs.take(errors <= limit)
