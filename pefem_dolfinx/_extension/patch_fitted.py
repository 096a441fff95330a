"""The extension in patch-fitted cells, which are far from the true boundary for their degree.

There a cell's own polynomial grows too fast, so the fit ``P`` over its patch replaces it. In a
sliver, ``E u`` becomes ``P u``. On the true boundary it becomes ``u(ξ) + P u(η) − P u(ξ)``, which
preserves the trace of ``u``, as a boundary condition requires.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .._support.arrays import Array
from .fields import Field, QuadratureField, field_of, fields
from .fit import PatchFit
from .fits import FittedCells
from .points import CellPoints
from .submeshes import lives_on


@dataclass(frozen=True)
class Fitted:
    """The cells of a batch that use one particular patch fit.

    Attributes:
        fit: The patch fit.
        at: The positions of the cells in the batch.
        rows: The index of each cell's patch in ``fit.patches``.
        table: The values of the modes with which the fit is evaluated, ``(modes, at, points)``.
    """

    fit: PatchFit
    at: Array
    rows: Array
    table: Array


@dataclass(frozen=True)
class ExtensionParts:
    """A field's extension, as the sum of the cells' own polynomials and of patch fits.

    Attributes:
        own: The values of the modes with which the cells' own polynomials are evaluated,
            ``(modes, cells, points)``, or ``None`` if these polynomials contribute nothing.
        fitted: The contribution of each patch fit.
    """

    own: Array | None
    fitted: list[Fitted]


class PatchFittedPoints(CellPoints):
    """Points at which functions are extended by the patch fit in the cells that need one.

    Args:
        points: The points.
        xi: For points on the true boundary, the corresponding points ξ on the facets. For points in
            slivers, ``None``.
        fits: The patch fits. The functions to evaluate must have been loaded into them.

    Attributes:
        plain: The same points, at which each cell's own polynomial is used.
    """

    def __init__(self, points: CellPoints, xi: Array | None, fits: FittedCells) -> None:
        super().__init__(points.mesh, points.cells, points.x, points.normal, points.local)
        self._on_facet = None if xi is None else CellPoints(points.mesh, points.cells, xi)
        self.fits = fits
        self.plain = points
        self._splits: dict[Field, ExtensionParts | None] = {}

    def split(self, field: Field) -> ExtensionParts | None:
        """Return the parts of a field's extension, or ``None`` if no cell here is patch-fitted."""
        if field not in self._splits:
            self._splits[field] = self._split(field) if self.fits.applies(field) else None
        return self._splits[field]

    def _split(self, field: Field) -> ExtensionParts | None:
        # Each fit, with a mask of the cells here that use it.
        found = [(fit, np.isin(self.cells, fit.patches.cells)) for fit in self.fits.of(field)]
        is_fitted = np.any([uses for _, uses in found], axis=0)
        if not is_fitted.any():
            return None
        # The tables have shape (modes, cells, points). In a patch-fitted cell, the own polynomial
        # is evaluated at ξ, and the fit adds its change from ξ to the points. In a sliver, only the
        # fit is used.
        table = self.table(field.degree)
        at_xi = 0 * table if self._on_facet is None else self._on_facet.table(field.degree)
        fitted = []
        for fit, uses in found:
            if len(at := np.flatnonzero(uses)):
                rows = np.searchsorted(fit.patches.cells, self.cells[at])
                fitted.append(Fitted(fit, at, rows, table[:, at] - at_xi[:, at]))
        if self._on_facet is None and is_fitted.all():
            return ExtensionParts(None, fitted)
        return ExtensionParts(np.where(is_fitted[:, None], at_xi, table), fitted)

    def sources(self, u: fem.Function) -> list[Array]:
        """Return the dof values that the extension of ``u`` reads, including those on patches."""
        found = super().sources(u)
        for field in fields(u.ufl_element()):
            split = None if isinstance(field, QuadratureField) else self.split(field)
            for part in () if split is None else split.fitted:
                found.append(self.fits.values(u, field, part.fit)[part.rows])
        return found

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Array:
        """Evaluate as :meth:`CellPoints.extension` does, with the patch fit where it applies."""
        field = field_of(u.ufl_element(), component)
        if isinstance(field, QuadratureField) or not lives_on(u, self.mesh):
            return self.plain.extension(u, component, derivative)
        if (split := self.split(field)) is None:
            return super().extension(u, component, derivative)
        result = np.zeros(self.x.shape[1:], dtype=u.dtype)
        if split.own is not None and len(derivative) <= field.degree:
            modal = self.polynomial(u, component, derivative)
            result += np.einsum("fm,mfp->fp", modal, split.own[: modal.shape[1]])
        for part in split.fitted:
            on_patches = self.fits.values(u, field, part.fit)  # (patches, slots, nodes, components)
            values = on_patches[part.rows, :, :, field.slots[component], None]
            modal = part.fit.of_values(field, part.rows, derivative, values)[..., 0]
            result[part.at] += np.einsum("fm,mfp->fp", modal, part.table[: modal.shape[1]])
        return result
