"""The extension of cells that are far from the true boundary for their degree.

There a cell's own polynomial grows too fast, and the fit ``P`` over its patch takes over. In a
sliver, ``E u`` becomes ``P u``. On the true boundary it becomes ``u(ξ) + P u(η) − P u(ξ)``, which
keeps the trace of ``u``, as a boundary condition needs.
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
    """The cells of a batch that take one fit.

    Attributes:
        fit: The fit.
        at: The positions of the cells in the batch.
        rows: Their patches.
        table: The modes that the fit is evaluated with, ``(modes, at, points)``.
    """

    fit: PatchFit
    at: Array
    rows: Array
    table: Array


@dataclass(frozen=True)
class ExtensionParts:
    """The parts of a field's extension.

    Attributes:
        own: The modes for the cells' own polynomials, ``(modes, cells, points)``, if they count.
        fitted: The other parts.
    """

    own: Array | None
    fitted: list[Fitted]


class PatchFittedPoints(CellPoints):
    """Points at which functions are extended by the fit, in the cells that take it.

    Args:
        points: The points.
        xi: For points of the true boundary, their ξ. For points of slivers, ``None``.
        fits: The fits, whose functions must have been loaded.

    Attributes:
        plain: The same points, with each cell's own polynomial.
    """

    def __init__(self, points: CellPoints, xi: Array | None, fits: FittedCells) -> None:
        super().__init__(points.mesh, points.cells, points.x, points.normal, points.local)
        self._on_facet = None if xi is None else CellPoints(points.mesh, points.cells, xi)
        self.fits = fits
        self.plain = points
        self._splits: dict[Field, ExtensionParts | None] = {}

    def split(self, field: Field) -> ExtensionParts | None:
        """How a field is extended, unless that is by its cells' own polynomials alone."""
        if field not in self._splits:
            self._splits[field] = self._split(field) if self.fits.applies(field) else None
        return self._splits[field]

    def _split(self, field: Field) -> ExtensionParts | None:
        # Each fit, and which of these cells take it.
        found = [(fit, np.isin(self.cells, fit.patches.cells)) for fit in self.fits.of(field)]
        steep = np.any([takes for _, takes in found], axis=0)
        if not steep.any():
            return None
        # Modes, (modes, cells, points). A steep cell's own polynomial is taken at ξ, and its fit
        # from ξ to the points. In a sliver there is no ξ, and the fit is all.
        table = self.table(field.degree)
        at_xi = 0 * table if self._on_facet is None else self._on_facet.table(field.degree)
        fitted = []
        for fit, takes in found:
            if len(at := np.flatnonzero(takes)):
                rows = np.searchsorted(fit.patches.cells, self.cells[at])
                fitted.append(Fitted(fit, at, rows, table[:, at] - at_xi[:, at]))
        if self._on_facet is None and steep.all():
            return ExtensionParts(None, fitted)
        return ExtensionParts(np.where(steep[:, None], at_xi, table), fitted)

    def sources(self, u: fem.Function) -> list[Array]:
        """See :meth:`CellPoints.sources`."""
        found = super().sources(u)
        for field in fields(u.ufl_element()):
            split = None if isinstance(field, QuadratureField) else self.split(field)
            for part in () if split is None else split.fitted:
                found.append(self.fits.values(u, field, part.fit)[part.rows])
        return found

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Array:
        """See :meth:`CellPoints.extension`."""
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
