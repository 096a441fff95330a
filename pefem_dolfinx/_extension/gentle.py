"""The extension of cells that are far from the true boundary for their degree.

There a cell's own polynomial grows too fast, and the fit ``P`` over its patch takes over. In a
sliver, ``E u`` becomes ``P u``. On the true boundary it becomes ``u(ξ) + P u(η) − P u(ξ)``, which
keeps the trace of ``u``, as a boundary condition needs.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .._support.arrays import Array
from .fields import Field, dofs, field_of, fields, global_dofs
from .fit import PatchFit
from .patches import Patches
from .points import CellPoints

_STEEP = 1.2  # a cell takes the fit once its reach times k (k + 1) passes this
_LEAST_WEIGHT = 0.2


def _steep_reach(degree: int) -> float:
    return _STEEP / max(degree * (degree + 1), 1)


class Fits:
    """The fits of all degrees on one mesh, and the values that they need. Collective to make.

    Args:
        msh: The mesh.
        cells: The cell of each exterior facet.
        reach: How far each facet's cell is extended, in its heights.
        depth: How far the boundary cuts into it.
        materials: Gives a label for each owned cell, collectively: see :class:`Patches`.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        cells: Array,
        reach: Array,
        depth: Array,
        materials: Callable[[], Array],
    ) -> None:
        self._mesh, self._cells, self._reach, self._depth = msh, cells, reach, depth
        self._materials = cache(materials)
        self._largest = msh.comm.allreduce(reach.max(initial=0.0), MPI.MAX)
        self._fits: dict[tuple[int, int], PatchFit] = {}
        self._values: dict[tuple[int, Field], Array] = {}
        self._columns: dict[tuple[int, Field], Array] = {}

    def steep(self, degree: int) -> Array:
        """Which exterior facets belong to a cell that takes the fit at this degree."""
        steep = self._reach > _steep_reach(degree)
        return np.isin(self._cells, self._cells[steep]) if steep.any() else steep

    def applies(self, field: Field) -> bool:
        """Whether any cell takes the fit, on any rank. A discontinuous field never does."""
        return self._largest > _steep_reach(field.degree) and field.facet_nodes.size > 0

    def of(self, field: Field) -> PatchFit:
        """The fit of a field that it applies to. Collective on first use."""
        key = field.degree, field.element.embedded_subdegree
        if key not in self._fits:
            steep = self.steep(field.degree)
            cells, cell = np.unique(self._cells[steep], return_inverse=True)
            # A cell counts the less, the more of it lies outside the true domain.
            own = np.maximum(1 - np.bincount(cell, self._depth[steep]), _LEAST_WEIGHT)
            patches = Patches(self._mesh, cells, self._materials())
            self._fits[key] = PatchFit(self._mesh, patches, key[1], own)
        return self._fits[key]

    def load(self, functions: Iterable[fem.Function]) -> None:
        """Fetch the present values of functions on the patches. Collective."""
        self._values = {}
        for u in {id(u): u for u in functions}.values():
            for field in filter(self.applies, fields(u.ufl_element())):
                rows_of = partial(_values_in_cells, u, field)
                self._values[id(u), field] = self.of(field).patches.gather(rows_of)

    def values(self, u: fem.Function, field: Field) -> Array:
        """What :meth:`load` fetched: ``(patches, slots, nodes, components)``."""
        return self._values[id(u), field]

    def columns(self, V: fem.FunctionSpace, field: Field) -> Array:
        """The global dofs of the patches, in that shape. Collective on first use."""
        if (key := (id(V), field)) not in self._columns:
            gather = self.of(field).patches.gather
            self._columns[key] = gather(lambda cells: global_dofs(V, _dofs(V, field, cells)))
        return self._columns[key]


def _dofs(V: fem.FunctionSpace, field: Field, cells: Array) -> Array:
    """A field's entries in a function's array, ``(cells, nodes, components)``."""
    positions = field.offset + np.arange(field.element.dim * field.width)
    return dofs(V, cells, positions[None]).reshape(len(cells), field.element.dim, field.width)


def _values_in_cells(u: fem.Function, field: Field, cells: Array) -> Array:
    return u.x.array[_dofs(u.function_space, field, cells)]


@dataclass(frozen=True)
class Split:
    """The modes that the two parts of a field's extension are evaluated with.

    Attributes:
        fit: The fit.
        steep: The positions of the cells that take it.
        rows: Their patches.
        own: The table for the cells' own polynomials, ``(modes, cells, points)``, if they count.
        fitted: The table for the fit, ``(modes, steep, points)``.
    """

    fit: PatchFit
    steep: Array
    rows: Array
    own: Array | None
    fitted: Array


class GentlePoints(CellPoints):
    """Points at which functions are extended by the fit, in the cells that take it.

    Args:
        points: The points.
        xi: For points of the true boundary, their ξ. For points of slivers, ``None``.
        fits: The fits, whose functions must have been loaded.
    """

    def __init__(self, points: CellPoints, xi: Array | None, fits: Fits) -> None:
        super().__init__(points.mesh, points.cells, points.x, points.normal, points.local)
        self._on_facet = None if xi is None else CellPoints(points.mesh, points.cells, xi)
        self.fits = fits
        self._splits: dict[Field, Split | None] = {}

    def split(self, field: Field) -> Split | None:
        """How a field is extended, unless that is by its cells' own polynomials alone."""
        if field not in self._splits:
            self._splits[field] = self._split(field) if self.fits.applies(field) else None
        return self._splits[field]

    def _split(self, field: Field) -> Split | None:
        fit = self.fits.of(field)
        takes = np.isin(self.cells, fit.patches.cells)
        if not takes.any():
            return None
        steep, table = np.flatnonzero(takes), self.table(field.degree)
        rows = np.searchsorted(fit.patches.cells, self.cells[steep])
        if self._on_facet is None and takes.all():
            return Split(fit, steep, rows, None, table)
        base = 0 * table if self._on_facet is None else self._on_facet.table(field.degree)
        own = np.where(takes[:, None], base, table)
        return Split(fit, steep, rows, own, (table - base)[:, steep])

    def extension(self, u: fem.Function, component: int, derivative: tuple[int, ...] = ()) -> Any:
        """See :meth:`CellPoints.extension`."""
        field = field_of(u.ufl_element(), component)
        if (split := self.split(field)) is None:
            return super().extension(u, component, derivative)
        result = np.zeros(self.x.shape[1:], dtype=u.dtype)
        if split.own is not None and len(derivative) <= field.degree:
            modal = self.polynomial(u, component, derivative)
            result += np.einsum("fm,mfp->fp", modal, split.own[: modal.shape[1]])
        values = self.fits.values(u, field)[split.rows, :, :, field.slots[component]]
        modal = split.fit.of_values(field, split.rows, derivative, values)
        result[split.steep] += np.einsum("fm,mfp->fp", modal, split.fitted[: modal.shape[1]])
        return result
