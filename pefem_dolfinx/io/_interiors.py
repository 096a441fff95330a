"""What the readers know of interfaces. Nothing is computed until they are asked for."""

from dataclasses import dataclass

import numpy as np

from .._boundary.facets import Facets, on_both_sides
from .._boundary.interfaces.interior import Extended, Inherit, Tabulated, projected
from .._boundary.mapping.maps import BoundaryMap, PolynomialMap, ProjectedMap
from .._support import simplex
from .._support.arrays import Array
from .._support.parallel import collective, distinct
from ._cad.cad import Cad
from ._cad.matching import match_inside
from ._cells.high_order import CurvedCells


@dataclass(frozen=True)
class Matched:
    """An ``Interior`` whose facets find their CAD faces by position. The rest are flat."""

    cad: Cad

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """See ``Interior``."""
        assert isinstance(eta, ProjectedMap)
        # A facet inside may have all its vertices on a wall, and is still no part of it.
        walls = distinct(facets.mesh.comm, eta.labels) - self.cad.shared
        labels = np.zeros(len(facets), dtype=np.int64)
        plus = np.flatnonzero(facets.side > 0)
        labels[: len(eta.facets)] = eta.labels
        with collective(facets.mesh.comm):
            labels[plus] = match_inside(facets, plus, self.cad, walls)
        return projected(facets, self.cad.faces, on_both_sides(facets, labels)), {}

    def inherited(self, inherit: Inherit) -> "Matched":
        """See ``Interior``."""
        return self


@dataclass(frozen=True)
class CurvedMesh:
    """An ``Interior`` whose facets are those of a higher-order mesh.

    Attributes:
        cells: Its cells, on one rank only.
        root: That rank.
        degree: That of their facets.
    """

    cells: CurvedCells | None
    root: int
    degree: int

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """See ``Interior``."""
        assert isinstance(eta, PolynomialMap)
        return eta.followed_by(facets, self.coefficients(facets, len(eta.facets))), {}

    def inherited(self, inherit: Inherit) -> Tabulated:
        """See ``Interior``."""
        return Tabulated()

    def coefficients(self, facets: Facets, first: int = 0) -> Array:
        """Ask the root for those of a ``PolynomialMap``, from one facet on. Collective."""
        msh = facets.mesh
        fdim = facets.tdim - 1
        cells = msh.topology.original_cell_index[facets.cells[first:]]
        vertices = msh.geometry.input_global_indices[facets.nodes[first:]]
        questions = msh.comm.gather((cells, vertices), root=self.root)
        answers = None
        with collective(msh.comm):
            if self.cells is not None:
                lattice = simplex.lattice(fdim, self.degree)
                answers = [self.cells.displacement(c, v, lattice) for c, v in questions]
        values = msh.comm.scatter(answers, root=self.root)  # (facets, points, gdim)
        return values.transpose(2, 0, 1) @ simplex.interpolator(fdim, self.degree)
