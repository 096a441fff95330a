"""Decide which cells are patch-fitted, and fetch the values on their patches."""

import weakref
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .._support.arrays import Array
from .._support.parallel import anywhere, total
from .fields import Field, PiolaField, dofs, fields, global_dofs
from .fit import PatchFit
from .patches import CellPatches
from .points import field_values
from .submeshes import lives_on

# Thresholds on k (k + 1) times a distance in cell heights. The stability survey supports them.
_FIT_THRESHOLD = 1.2  # a cell whose reach exceeds this is patch-fitted
_DEEP = 4.0  # a tetrahedron whose depth exceeds this gets two rings of neighbours

# The weight of a cell in its own fit is interpolated from these depths and weights.
_WEIGHT_BY_DEPTH = (0.0, 0.7, 0.8), (1.0, 0.3, 0.05)
_MOST_WEIGHT = 10.0  # in 2D, the extra factor on that weight at small reaches
_FADE = (0.1, 0.55)  # between these reaches, the extra factor falls to one

_Columns = dict[tuple[Field, PatchFit], Array]


class Distances(NamedTuple):
    """The distances to the true boundary at each exterior facet, in heights of the facet's cell.

    Attributes:
        cells: The cell of each facet.
        reach: How far the cell's polynomial is extended. See ``Diagnosis.reach``.
        depth: How far the true boundary cuts into the cell.
        thin: Whether the cell spans a thin wall, so that its patch cannot reach deeper.
    """

    cells: Array
    reach: Array
    depth: Array
    thin: Array


class Materials:
    """A material label for each owned cell, and the patch fits made with them on one boundary."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels
        self.fits: dict[tuple[int, int], list[PatchFit]] = {}


class FittedCells:
    """The patch fits of all degrees on one mesh. Construction is collective.

    Attributes:
        materials: The material labels. No patch crosses from one material into another. See
            :meth:`set_materials`.
    """

    def __init__(self, msh: mesh.Mesh, distances: Distances, materials: Materials) -> None:
        self._mesh = msh
        self._distances = distances
        self.materials = materials
        self._largest = msh.comm.allreduce(distances.reach.max(initial=0.0), MPI.MAX)
        self._values: dict[tuple[int, Field, PatchFit], Array] = {}
        # This is a list because a space is not hashable, and may have several Python wrappers.
        self._columns: list[tuple[weakref.ref[fem.FunctionSpace], _Columns]] = []

    def set_materials(self, materials: Materials) -> None:
        """Switch to other materials between assemblies, and drop the data of the old patches."""
        self.materials = materials
        self._values = {}
        self._columns = []

    def fitted_facets(self, k: int) -> Array:
        """Return a mask of the exterior facets whose cell is patch-fitted at degree ``k``."""
        return self._whole_cells(self._distances.reach * (k * (k + 1)) > _FIT_THRESHOLD)

    def _whole_cells(self, facets: Array) -> Array:
        """Extend a mask of exterior facets to all exterior facets of the same cells."""
        cells = self._distances.cells
        return np.isin(cells, cells[facets]) if facets.any() else facets

    def applies(self, field: Field) -> bool:
        """Return whether a field is patch-fitted in any cell, on any rank.

        Only continuous fields are fitted, and not those in H(curl) or H(div).
        """
        continuous = field.facet_nodes.size > 0 and not isinstance(field, PiolaField)
        return self.needed(field.degree) and continuous

    def needed(self, k: int) -> bool:
        """Return whether any cell, on any rank, is patch-fitted at degree ``k``."""
        return self._largest * (k * (k + 1)) > _FIT_THRESHOLD

    def of(self, field: Field) -> list[PatchFit]:
        """Return a field's fits: up to one for one-ring patches and one for two-ring patches.

        Collective on first use.
        """
        if not self.applies(field):
            return []
        k = field.degree
        degree = field.complete_degree
        key = k, degree
        if key not in self.materials.fits:
            depth = self._distances.depth
            thin = self._distances.thin
            deep = self._whole_cells((depth * (k * (k + 1)) > _DEEP) & ~thin & (field.tdim == 3))
            kinds = {False: self.fitted_facets(k) & ~deep, True: deep}
            self.materials.fits[key] = [
                self._fit(facets, degree, is_deep)
                for is_deep, facets in kinds.items()
                if anywhere(self._mesh.comm, facets)
            ]
        return self.materials.fits[key]

    def _fit(self, facets: Array, degree: int, deep: bool) -> PatchFit:
        """Build the fit for the cells of the masked exterior facets. Collective."""
        cells, cell = np.unique(self._distances.cells[facets], return_inverse=True)
        patches = CellPatches(self._mesh, cells, self.materials.labels, deep)
        return PatchFit(self._mesh, patches, degree, self._own_weight(facets, cell))

    def _own_weight(self, facets: Array, cell: Array) -> Array:
        """Return each cell's weight in its own fit. A larger one is more accurate but less stable.

        Args:
            facets: A mask of the exterior facets.
            cell: For each selected facet, the position of its cell among the fitted cells.
        """
        depth = np.bincount(cell, self._distances.depth[facets])
        # The more of a cell lies outside the true domain, the smaller its weight.
        weight = np.interp(depth, *_WEIGHT_BY_DEPTH)
        if self._mesh.topology.dim == 3:  # in 3D there is no stability margin for a larger weight
            return weight
        reach = np.bincount(cell, self._distances.reach[facets])
        return weight * _MOST_WEIGHT ** np.interp(reach, _FADE, (1, 0))

    def without_neighbours(self, field: Field) -> Array:
        """Return a mask of the exterior facets whose cell needs a fit but has no neighbour."""
        isolated = [fit.patches.cells[fit.patches.filled.sum(1) == 1] for fit in self.of(field)]
        return np.isin(self._distances.cells, np.concatenate([[], *isolated]))

    def load(self, functions: Iterable[fem.Function]) -> None:
        """Fetch the current values of functions on the patches. Collective.

        Functions on another mesh are not fitted, since their mesh may end within a patch.
        """
        self._values = {}
        for u in {id(u): u for u in functions if lives_on(u, self._mesh)}.values():
            for field in fields(u.ufl_element()):
                for fit in self.of(field):
                    rows_of = partial(field_values, u, field)
                    self._values[id(u), field, fit] = fit.patches.gather(rows_of)

    def is_set_only_at_boundary(self, u: fem.Function) -> bool:
        """Return whether a loaded function seems to be zero beyond the boundary cells.

        Only the patch-fitted cells are examined. Collective.
        """
        if not lives_on(u, self._mesh):
            return False
        set_in = cut_off = 0
        for field in fields(u.ufl_element()):
            for fit in self.of(field):
                full = self.values(u, field, fit).any(3).all(2)  # nonzero at all nodes of a slot
                set_in += total(self._mesh.comm, full[:, 0])
                cut_off += total(self._mesh.comm, full[:, 0] & ~full.all(1))
        return cut_off > set_in / 2

    def fetch_columns(self, V: fem.FunctionSpace) -> None:
        """Fetch the global dofs of a space on the patches, for :meth:`columns`. Collective."""
        self._columns = [entry for entry in self._columns if entry[0]() is not None]
        pairs = [(field, fit) for field in fields(V.ufl_element()) for fit in self.of(field)]
        if pairs and not any(space() is V for space, _ in self._columns):
            found = {(f, fit): fit.patches.gather(partial(_global_dofs, V, f)) for f, fit in pairs}
            self._columns.append((weakref.ref(V), found))

    def values(self, u: fem.Function, field: Field, fit: PatchFit) -> Array:
        """Return the values that :meth:`load` fetched, ``(patches, slots, nodes, components)``."""
        return self._values[id(u), field, fit]

    def loaded(self, u: fem.Function) -> list[Array]:
        """Return all arrays that :meth:`load` fetched for a function."""
        return [values for (owner, _, _), values in self._values.items() if owner == id(u)]

    def columns(self, V: fem.FunctionSpace, field: Field, fit: PatchFit) -> Array:
        """Return the global dofs on the patches, ``(patches, slots, nodes, components)``."""
        return next(found for space, found in self._columns if space() == V)[field, fit]


def _dofs(V: fem.FunctionSpace, field: Field, cells: Array) -> Array:
    """Return the indices of a field in a function's array, ``(cells, nodes, components)``."""
    positions = field.offset + np.arange(field.element.dim * field.width)
    return dofs(V, cells, positions[None]).reshape(len(cells), field.element.dim, field.width)


def _global_dofs(V: fem.FunctionSpace, field: Field, cells: Array) -> Array:
    return global_dofs(V, _dofs(V, field, cells))
