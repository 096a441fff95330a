"""Which cells take a fit, and the values that it needs from their patches."""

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

# Limits of a distance in cell heights, times k (k + 1). The stability survey bears them out.
_STEEP = 1.2  # from this reach, a cell takes the fit
_DEEP = 4.0  # from this depth, a tetrahedron's patch has two rings of neighbours

_WEIGHT_BY_DEPTH = (0.0, 0.7, 0.8), (1.0, 0.3, 0.05)
_MOST_WEIGHT = 10.0
_FADE = (0.1, 0.55)  # the reaches between which a triangle loses its extra weight

_Columns = dict[tuple[Field, PatchFit], Array]


class Distances(NamedTuple):
    """How the true boundary lies against the cell of each exterior facet, in the cell's heights.

    Attributes:
        cells: The cells.
        reach: How far they are extended.
        depth: How far the boundary cuts into them.
        thin: Which span a thin wall, so that no patch can reach deeper.
    """

    cells: Array
    reach: Array
    depth: Array
    thin: Array


class Materials:
    """A label for each owned cell, and the fits that were made with them on one boundary."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels
        self.fits: dict[tuple[int, int], list[PatchFit]] = {}


class FittedCells:
    """The fits of all degrees on one mesh. Collective to make.

    Attributes:
        materials: What the patches keep to. See :meth:`keep_to`.
    """

    def __init__(self, msh: mesh.Mesh, distances: Distances, materials: Materials) -> None:
        self._mesh = msh
        self._distances = distances
        self.materials = materials
        self._largest = msh.comm.allreduce(distances.reach.max(initial=0.0), MPI.MAX)
        self._values: dict[tuple[int, Field, PatchFit], Array] = {}
        # A space has no hash, and may have several Python objects.
        self._columns: list[tuple[weakref.ref[fem.FunctionSpace], _Columns]] = []

    def keep_to(self, materials: Materials) -> None:
        """Change the materials between assemblies, and let go of the old patches."""
        self.materials = materials
        self._values = {}
        self._columns = []

    def steep(self, k: int) -> Array:
        """Which exterior facets belong to a cell that takes a fit at degree ``k``."""
        return self._whole_cells(self._distances.reach * (k * (k + 1)) > _STEEP)

    def _whole_cells(self, facets: Array) -> Array:
        """A mask of the exterior facets, with the others of the same cells added."""
        cells = self._distances.cells
        return np.isin(cells, cells[facets]) if facets.any() else facets

    def applies(self, field: Field) -> bool:
        """Whether any cell takes a fit, on any rank. Only continuous fields do."""
        continuous = field.facet_nodes.size > 0 and not isinstance(field, PiolaField)
        return self.needed(field.degree) and continuous

    def needed(self, k: int) -> bool:
        """Whether any cell is steep at degree ``k``, on any rank."""
        return self._largest * (k * (k + 1)) > _STEEP

    def of(self, field: Field) -> list[PatchFit]:
        """The fits of a field, one for each kind of patch. Collective on first use."""
        if not self.applies(field):
            return []
        k = field.degree
        degree = field.complete_degree
        key = k, degree
        if key not in self.materials.fits:
            depth = self._distances.depth
            thin = self._distances.thin
            deep = self._whole_cells((depth * (k * (k + 1)) > _DEEP) & ~thin & (field.tdim == 3))
            kinds = {False: self.steep(k) & ~deep, True: deep}
            self.materials.fits[key] = [
                self._fit(facets, degree, is_deep)
                for is_deep, facets in kinds.items()
                if anywhere(self._mesh.comm, facets)
            ]
        return self.materials.fits[key]

    def _fit(self, facets: Array, degree: int, deep: bool) -> PatchFit:
        cells, cell = np.unique(self._distances.cells[facets], return_inverse=True)
        patches = CellPatches(self._mesh, cells, self.materials.labels, deep)
        return PatchFit(self._mesh, patches, degree, self._own_weight(facets, cell))

    def _own_weight(self, facets: Array, cell: Array) -> Array:
        """The weight of each cell in its own fit. More is more accurate, and less stable.

        Args:
            facets: A mask of the exterior facets.
            cell: For each that is masked, the position of its cell.
        """
        depth = np.bincount(cell, self._distances.depth[facets])
        # A cell counts the less, the more of it lies outside the true domain.
        weight = np.interp(depth, *_WEIGHT_BY_DEPTH)
        if self._mesh.topology.dim == 3:  # which has no stability to spare
            return weight
        reach = np.bincount(cell, self._distances.reach[facets])
        return weight * _MOST_WEIGHT ** np.interp(reach, _FADE, (1, 0))

    def alone(self, field: Field) -> Array:
        """Which exterior facets have a cell that needs a fit, and no neighbour to make it with."""
        lonely = [fit.patches.cells[fit.patches.filled.sum(1) == 1] for fit in self.of(field)]
        return np.isin(self._distances.cells, np.concatenate([[], *lonely]))

    def load(self, functions: Iterable[fem.Function]) -> None:
        """Fetch the present values of functions on the patches. Collective.

        Those on another mesh take no fit, since their mesh may end within a patch.
        """
        self._values = {}
        for u in {id(u): u for u in functions if lives_on(u, self._mesh)}.values():
            for field in fields(u.ufl_element()):
                for fit in self.of(field):
                    rows_of = partial(field_values, u, field)
                    self._values[id(u), field, fit] = fit.patches.gather(rows_of)

    def is_cut_off(self, u: fem.Function) -> bool:
        """Whether a loaded function was set in the boundary cells alone. Collective."""
        if not lives_on(u, self._mesh):
            return False
        set_in = cut_off = 0
        for field in fields(u.ufl_element()):
            for fit in self.of(field):
                full = self.values(u, field, fit).any(3).all(2)  # set at all nodes of each slot
                set_in += total(self._mesh.comm, full[:, 0])
                cut_off += total(self._mesh.comm, full[:, 0] & ~full.all(1))
        return cut_off > set_in / 2

    def fetch_columns(self, V: fem.FunctionSpace) -> None:
        """Make :meth:`columns` ready for a space. Collective."""
        self._columns = [entry for entry in self._columns if entry[0]() is not None]
        pairs = [(field, fit) for field in fields(V.ufl_element()) for fit in self.of(field)]
        if pairs and not any(space() is V for space, _ in self._columns):
            found = {(f, fit): fit.patches.gather(partial(_global_dofs, V, f)) for f, fit in pairs}
            self._columns.append((weakref.ref(V), found))

    def values(self, u: fem.Function, field: Field, fit: PatchFit) -> Array:
        """What :meth:`load` fetched: ``(patches, slots, nodes, components)``."""
        return self._values[id(u), field, fit]

    def loaded(self, u: fem.Function) -> list[Array]:
        """All that :meth:`load` fetched of a function."""
        return [values for (owner, _, _), values in self._values.items() if owner == id(u)]

    def columns(self, V: fem.FunctionSpace, field: Field, fit: PatchFit) -> Array:
        """The global dofs of the patches, in that shape."""
        return next(found for space, found in self._columns if space() == V)[field, fit]


def _dofs(V: fem.FunctionSpace, field: Field, cells: Array) -> Array:
    """A field's entries in a function's array, ``(cells, nodes, components)``."""
    positions = field.offset + np.arange(field.element.dim * field.width)
    return dofs(V, cells, positions[None]).reshape(len(cells), field.element.dim, field.width)


def _global_dofs(V: fem.FunctionSpace, field: Field, cells: Array) -> Array:
    return global_dofs(V, _dofs(V, field, cells))
