"""Move the inner nodes of a curved cell along with its facet, so that thin layers do not fold."""

import basix
import numpy as np
from dolfinx import mesh

from .._boundary.record import BoundaryRecord
from .._support import simplex
from .._support.arrays import Array, chunks, groups
from .._support.closest import closest_on_simplex
from .._support.parallel import accumulate, averages, collective
from .surfaces import Surfaces

_WIDE = 0.02  # in cell heights; a narrower gap folds no cell
_FACETS_AT_ONCE = 512


def inner_shifts(
    record: BoundaryRecord, curved: mesh.Mesh, element: basix.finite_element.FiniteElement
) -> Array:
    """Compute the shift ``(gdim, nodes)`` of the nodes on no boundary or interface. Collective.

    Args:
        record: The boundary.
        curved: The boundary's mesh with a geometry of higher degree.
        element: The coordinate element of ``curved``.
    """
    surfaces = Surfaces(record)
    facets = record.facets
    geometry = curved.geometry
    tdim = facets.tdim
    wide = np.flatnonzero(record.diagnosis.gap > _WIDE)
    lam = simplex.barycentric(element.points)  # (nodes, tdim + 1)
    nodes = [np.zeros(0, np.int64)]
    shifts = [np.zeros((tdim, 0))]
    with collective(curved.comm):
        for local, rows in groups(facets.local[wide]):
            inner = np.flatnonzero((lam[:, local] > 1e-9) & (lam[:, local] < 1 - 1e-9))
            for part in chunks(len(rows), _FACETS_AT_ONCE):
                index = wide[rows[part]]
                shifts.append(_shear(record, index, local, lam[inner]).reshape(tdim, -1))
                nodes.append(geometry.dofmaps[0][facets.cells[index]][:, inner].ravel())
    shift = averages(geometry.index_map(), np.concatenate(nodes), np.hstack(shifts))
    return shift * ~_on_surfaces(surfaces, curved, element)


def _shear(record: BoundaryRecord, index: Array, local: int, lam: Array) -> Array:
    """Extend η − ξ from facets into their cells, so that it vanishes at the opposite vertex.

    Each point takes η − ξ from the point of the facet beneath it. The linear part that would move
    the opposite vertex is subtracted.

    Args:
        record: The boundary.
        index: Positions among its facets.
        local: The local index of these facets in their cells, which is the same for all.
        lam: The barycentric coordinates of the points in the cell, ``(points, tdim + 1)``.

    Returns:
        The shifts, ``(gdim, facets, points)``.
    """
    slivers = record.inscription.slivers if record.inscription else record.slivers
    facets = slivers.facets
    tdim = facets.tdim
    apex = record.mesh.geometry.x[facets.apex[index], :tdim].T - facets.vertices[:, index, 0]
    foot = closest_on_simplex(facets.edges[:, :, index], apex)[0].T[:, None]  # (facets, 1, fdim)
    s = lam[:, simplex.facet_vertices(tdim)[local, 1:]] + lam[:, [local]] * foot
    beneath = slivers.displacement(np.repeat(index, len(lam)), s.reshape(-1, 1, tdim - 1))
    at_foot = slivers.displacement(index, foot)
    return beneath[0].reshape(tdim, len(index), len(lam)) - lam[:, local] * at_foot[0]


def _on_surfaces(
    surfaces: Surfaces, curved: mesh.Mesh, element: basix.finite_element.FiniteElement
) -> Array:
    """Return a mask of the nodes on the boundary or on an interface, cut or not. Collective."""
    facets = surfaces.facets
    geometry = curved.geometry
    on_facet = np.array(element.entity_closure_dofs[facets.tdim - 1])  # (facets of a cell, nodes)
    nodes = geometry.dofmaps[0][facets.cells[:, None], on_facet[facets.local]]
    return accumulate(geometry.index_map(), nodes, 1.0) > 0
