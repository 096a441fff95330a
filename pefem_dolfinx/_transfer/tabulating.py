"""Describe a true boundary and its interfaces by a polynomial on each facet."""

import numpy as np

from .._boundary.facets import Facets, shared_tag_values, side_keys, tag_values
from .._boundary.interfaces.interior import Labelled, Tabulated
from .._boundary.interfaces.sides import Sides, sides_between
from .._boundary.mapping.faces import FLAT
from .._boundary.mapping.maps import BoundaryMap, PolynomialMap
from .._boundary.mapping.shifts import EDGE_DEGREE
from .._boundary.record import BoundaryRecord
from .._support import simplex
from .._support.parallel import collective
from .._support.tags import owned_cells

_DEGREE = {1: 20, 2: EDGE_DEGREE}  # by the dimension of the facets


def tabulated(record: BoundaryRecord) -> tuple[PolynomialMap, Tabulated]:
    """Return η on the exterior and the interior facets of an uncut mesh. Collective."""
    facets = Facets(record.mesh, _sides_with_a_shape(record))
    eta = _interpolated(record.markings.interior.extended(record.eta, facets)[0])
    outer = np.arange(len(record.facets))
    sides = np.flatnonzero((facets.side != 0) & eta.moved)
    return eta.taken(record.facets, outer), Tabulated(
        facets.keys[sides], eta.coefficients[:, sides]
    )


def _sides_with_a_shape(record: BoundaryRecord) -> Sides:
    """Return the sides of the interior facets that may be curved. Collective."""
    msh = record.mesh
    cells = owned_cells(msh)
    first = msh.topology.index_map(msh.topology.dim).local_range[0]
    everywhere = sides_between(msh, first + cells)
    if isinstance(record.eta, PolynomialMap):
        return everywhere
    tags = record.markings.cell_tags
    between = sides_between(msh, np.zeros_like(cells) if tags is None else tag_values(tags, cells))
    interior = record.markings.interior
    labels = interior.labels if isinstance(interior, Labelled) else None
    is_labelled = shared_tag_values(msh, labels, everywhere.indices, FLAT) != FLAT
    keys, known = (side_keys(sides.cells, sides.local) for sides in (everywhere, between))
    further = everywhere.only(is_labelled & ~np.isin(keys, known))
    return Sides(*(np.concatenate(pair, axis=-1) for pair in zip(between, further, strict=True)))


def _interpolated(eta: BoundaryMap) -> PolynomialMap:
    """Interpolate a map on each facet. Collective."""
    if isinstance(eta, PolynomialMap):
        return eta
    facets = eta.facets
    fdim = facets.tdim - 1
    degree = _DEGREE[fdim]
    s = simplex.lattice(fdim, degree)
    moved = np.flatnonzero(eta.moved)
    with collective(facets.mesh.comm):
        displacement = eta.at(moved, s, watertight=True)[0] - facets.xi(moved, s)
    coefficients = np.zeros((facets.tdim, len(facets), len(s)))
    coefficients[:, moved] = displacement @ simplex.interpolator(fdim, degree)
    return PolynomialMap(facets, eta.labels, degree, coefficients)
