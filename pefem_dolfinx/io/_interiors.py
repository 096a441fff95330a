"""The readers' sources of η on interior facets. Nothing is computed until an interface is used."""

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
    """An ``Interior`` that matches facets to CAD faces by position. Unmatched facets are flat."""

    cad: Cad

    def extended(self, eta: BoundaryMap, facets: Facets) -> Extended:
        """See ``Interior``."""
        assert isinstance(eta, ProjectedMap)
        # An interior facet can have all its vertices on an outer face without belonging to it.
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
    """An ``Interior`` that takes η from the curved facets of a higher-order mesh.

    Attributes:
        cells: The higher-order cells on ``root``, and ``None`` on the other ranks.
        root: The rank that has the cells.
        degree: The polynomial degree of the curved facets.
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
        """Compute the ``PolynomialMap`` coefficients of the facets from ``first`` on. Collective.

        The root evaluates the curved cells for all ranks.
        """
        msh = facets.mesh
        fdim = facets.tdim - 1
        cells = msh.topology.original_cell_index[facets.cells[first:]]
        vertices = msh.geometry.input_global_indices[facets.nodes[first:]]
        requests = msh.comm.gather((cells, vertices), root=self.root)
        answers = None
        with collective(msh.comm):
            if self.cells is not None:
                lattice = simplex.lattice(fdim, self.degree)
                answers = [self.cells.displacement(c, v, lattice) for c, v in requests]
        values = msh.comm.scatter(answers, root=self.root)  # (facets, points, gdim)
        return values.transpose(2, 0, 1) @ simplex.interpolator(fdim, self.degree)
