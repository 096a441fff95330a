"""The scale θ of the constrained rows, on which a matrix and its vectors must agree."""

from collections.abc import Callable
from typing import TypeAlias
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from .._extension.fields import Field
from .._support.arrays import Array
from .._support.parallel import anywhere
from .._support.reporting import warn
from .conditions.constraints import Constraints, Theta
from .conditions.continuity import STALE
from .interior.prepared import PreparedForm

FindSizes: TypeAlias = Callable[[], Array]
"""Computes the magnitudes of the constrained rows. It is called only if they are needed."""

_UNLIKE = 1e8  # warn if a θ that cannot be changed is off by more than this factor


class RowScales:
    """The scales θ of one space's constrained rows. All methods are collective.

    A problem assembles its own vectors, so it may replace θ for each new matrix. A vector of the
    free functions must suit any sum of matrices, so there θ is chosen on first use and then kept.

    Attributes:
        fitted: The θ that a problem has set, or ``None`` for the free functions.
        is_used: Whether a boundary condition has been scaled with a kept θ.
    """

    def __init__(self, fitted: Theta | None = None) -> None:
        self.fitted = fitted
        self.is_used = False
        self._conditions: Array | float = 0.0
        self._continuity: WeakKeyDictionary[PreparedForm, tuple[tuple[Field, ...], Array]]
        self._continuity = WeakKeyDictionary()
        self._in_residuals: WeakSet[PreparedForm] = WeakSet()

    def for_matrix(
        self, rows: Constraints, form: PreparedForm | None, sizes: Array | None, find: FindSizes
    ) -> Theta:
        """Return θ for a diagonal block, whose rows have these ``sizes`` if those are known."""
        if self.fitted is not None:
            return self.fitted
        conditions = (
            self.of_conditions(rows, find) if rows.parts or rows.links else np.ones(rows.dofs.size)
        )
        if sizes is not None and rows.directional:
            _warn_if_unlike(rows, conditions, sizes)
        if rows.continuity is None:
            return Theta(conditions, np.zeros(0))
        if sizes is not None and form is not None and form in self._continuity:
            self._drop_if_stale(rows, form, sizes)
        return Theta(conditions, self._of_continuity(rows, form, find))

    def of_conditions(self, rows: Constraints, find: FindSizes) -> Array:
        """Return the θ that each dof got when it was first constrained, or 1 if DOLFINx sets it."""
        comm = rows.V.mesh.comm
        self.is_used = True
        theta = np.broadcast_to(self._conditions, rows.dofs.size)
        missing = rows.scaled & ~rows.dolfinx_bcs.mask & (theta == 0)
        if anywhere(comm, missing):
            theta = np.where(missing, rows.scales(find()), theta)
            if not anywhere(comm, ~np.isfinite(theta)):  # the user may still fix the data
                self._conditions = theta
        return np.where(rows.dolfinx_bcs.mask, 1.0, rows.averaged_by_node(theta))

    def for_residual(
        self, rows: Constraints, jacobian: PreparedForm | None, find: FindSizes
    ) -> Array:
        """Return the θ of a Jacobian's continuity constraints, which must not change any more."""
        if jacobian is not None:
            self._in_residuals.add(jacobian)
        return self._of_continuity(rows, jacobian, find)

    def _of_continuity(
        self, rows: Constraints, form: PreparedForm | None, find: FindSizes
    ) -> Array:
        """Return the θ of a form's continuity constraints.

        Their right-hand side is zero, so each form can have its own θ. In sums, products and
        eigenvalue problems, the constraints then behave like the form's other rows.
        """
        assert rows.continuity is not None and rows.duplicates is not None
        joined, theta = (form and self._continuity.get(form)) or ((), np.zeros(0))
        if joined != rows.duplicates.fields:
            theta = rows.continuity.scales(find())
            if form is not None and not anywhere(rows.V.mesh.comm, ~np.isfinite(theta)):
                self._continuity[form] = rows.duplicates.fields, theta
        return theta

    def _drop_if_stale(self, rows: Constraints, form: PreparedForm, sizes: Array) -> None:
        """Discard a form's θ if it no longer suits its rows, or warn if a residual has used it."""
        assert rows.continuity is not None
        factor = rows.continuity.distance(self._continuity[form][1], rows.continuity.scales(sizes))
        if form not in self._in_residuals and factor > STALE:
            del self._continuity[form]
        elif factor > _UNLIKE:
            warn(
                f"The coefficients of a Jacobian have changed by a factor of {factor:.0e}, but its "
                "rows at the interfaces keep their first scale. Round-off errors grow by that "
                "factor. Compile the form again with pefem_dolfinx.form."
            )


def _warn_if_unlike(rows: Constraints, theta: Array, sizes: Array) -> None:
    """Warn if θ of a slip or tangential constraint is far from the scale that these rows need.

    Such a row is the sum of the form's row ``R`` and ``θ C``, so the smaller part loses digits.
    """
    at = rows.Q.directional_dofs[~rows.Q.replaced[rows.Q.directional_dofs]]
    ratio = theta[at] / rows.scales(sizes)[at]
    if anywhere(rows.V.mesh.comm, np.abs(np.log(ratio)) > np.log(_UNLIKE)):
        warn(
            "The rows of a slip or tangential condition were scaled for an earlier matrix on this "
            f"space, whose entries differ from this one's by a factor of more than {_UNLIKE:.0e}. "
            "Round-off errors grow by that factor. If you add two matrices, assemble the one with "
            "the smaller entries with diag=0. For a separate problem, use V.clone()."
        )
