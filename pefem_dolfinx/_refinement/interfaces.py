"""Carry the true interfaces of an uncut mesh over to its refinement."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._boundary.diagnosis.diagnosis import sample
from .._boundary.diagnosis.misfits import check_continuity, check_vertices
from .._boundary.facets import Facets, tag_values
from .._boundary.interfaces.interior import Extended, Interior, Labelled, Tabulated
from .._boundary.interfaces.sides import sides_between
from .._boundary.mapping.maps import PolynomialMap, ProjectedMap
from .._boundary.record import BoundaryRecord
from .._boundary.recovery.recovered import Recovered
from .._support.parallel import anywhere, distinct
from .._support.reporting import unwarned
from .._support.tags import owned_cells, shared_tags
from .snapping import Children


def with_sides(msh: Mesh, regions: MeshTags | None) -> Facets:
    """Return the exterior facets, and both sides of each facet between regions. Collective."""
    if regions is None:
        return Facets(msh)
    return Facets(msh, sides_between(msh, tag_values(regions, owned_cells(msh))))


def known_interfaces(record: BoundaryRecord) -> Extended | None:
    """Extend the map η to the facets between cells with different tags. Collective.

    Returns:
        The map on the exterior facets and the interfaces, with the estimated errors of any
        recovered shapes. ``None`` if the mesh has no interface.

    Raises:
        ValueError: If a shape does not fit its interface.
    """
    msh = record.mesh
    regions = record.markings.cell_tags
    if regions is None or len(distinct(msh.comm, tag_values(regions, owned_cells(msh)))) < 2:
        return None
    facets = with_sides(msh, regions)
    if not anywhere(msh.comm, facets.side):
        return None
    with unwarned():  # warning about the interfaces is left to split_regions
        eta, errors = record.markings.interior.extended(record.eta, facets)
        if isinstance(eta, ProjectedMap):
            samples = sample(eta)
            check_vertices(eta, samples)
            check_continuity(eta, samples)
    return eta, errors


def kept(children: Children, errors: dict[int, float], moved: Facets, rest: Interior) -> Interior:
    """Give each interface facet of the refined mesh the true surface of its parent. Collective.

    The surfaces are not recovered again, because a second recovery would fit the errors of the
    first.

    Args:
        children: The exterior facets and the interface sides of the refined mesh.
        errors: The estimated errors of the shapes that were recovered on the coarse mesh.
        moved: The same facets as in ``children``, after their vertices were moved.
        rest: The source of η for all other interior facets.
    """
    coarse = children.coarse
    sides = moved.side != 0
    if isinstance(coarse, PolynomialMap):
        eta = coarse.refined(moved, children.parent, children.corners)
        return Tabulated(moved.keys[sides], eta.coefficients[:, sides])
    assert isinstance(coarse, ProjectedMap)
    parent = children.parent[sides]
    indices = moved.indices[sides]
    labels = coarse.labels[parent]
    tags = shared_tags(moved.mesh, moved.tdim - 1, indices, labels)
    match rest:
        case Labelled(labels=given) | Recovered(decided=given) if given is not None:
            others = ~np.isin(given.indices, tags.indices)
            indices = np.concatenate([indices, given.indices[others]])
            labels = np.concatenate([labels, given.values[others]])
            tags = shared_tags(moved.mesh, moved.tdim - 1, indices, labels)
    return Labelled(tags, coarse.faces, errors, moved.keys[sides][coarse.sheets.facing[parent] < 0])
