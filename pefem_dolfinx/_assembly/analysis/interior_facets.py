"""Split a ``dS`` integral on a mesh from ``split_regions`` into its cut and uncut facets."""

import numpy as np
import ufl
from dolfinx import mesh

from ..._boundary.facets import check_tags
from ..._boundary.record import BoundaryRecord
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..._support.tags import shared_values
from .subdomains import Subdomain, SubdomainData, interior_sides, require, tags_of


def cut_sides(boundary: BoundaryRecord, subdomain: Subdomain, data: SubdomainData | None) -> Array:
    """Return a mask of the exterior facets that are cut sides in ``dS(subdomain)``. Collective."""
    facets = boundary.facets
    interface = boundary.interface
    if subdomain == "everywhere":
        return facets.side != 0
    if interface is None or not isinstance(data, mesh.MeshTags):
        return np.zeros(len(facets), dtype=bool)
    return interface.with_twins(_tagged(boundary, subdomain, data)[facets.indices])


def straight_part(
    integral: ufl.classes.Integral, boundary: BoundaryRecord, listed: list[tuple[int, Array]]
) -> ufl.classes.Integral | None:
    """Return the integral over its uncut facets, or ``None`` if there are none. Collective.

    These facets are appended to ``listed``. As on a cut, the region with the lower cell tag is the
    side ``"+"``.
    """
    facets = boundary.facets
    subdomain = integral.subdomain_id()
    data = integral.subdomain_data()
    if subdomain == "everywhere":
        return integral.reconstruct(subdomain_data=listed)
    sides = interior_sides(facets, subdomain, data)  # (facets, sides, cell and local facet)
    if isinstance(data, mesh.MeshTags):
        uncut = _tagged(boundary, subdomain, data)
        uncut[facets.indices] = False
        owned = facets.mesh.topology.index_map(data.dim).size_local
        if not anywhere(facets.mesh.comm, uncut[:owned]):
            return None
        regions = _regions(boundary)[sides[..., 0]]
        sides = np.where((regions[:, 0] > regions[:, 1])[:, None, None], sides[:, ::-1], sides)
    elif not anywhere(facets.mesh.comm, len(sides)):
        raise ValueError(
            f"The list of facets for dS({subdomain}) is empty. The facets of an interface that "
            "split_regions has cut cannot be listed explicitly. Pass the facet tags as "
            'subdomain_data instead; the side "+" is then the region with the lower cell tag.'
        )
    listed.append((len(listed) + 1, sides.ravel().astype(np.int32)))
    return integral.reconstruct(subdomain_id=len(listed), subdomain_data=listed)


def _tagged(boundary: BoundaryRecord, subdomain: Subdomain, data: mesh.MeshTags) -> Array:
    """Return a mask of the mesh's facets that have one of the tags. Collective.

    Facets of the outer boundary are excluded.
    """
    facets = boundary.facets
    check_tags("The subdomain_data of dS", data, facets.mesh, facets.tdim - 1)
    has_tag, values = shared_values(facets.mesh, data.dim, data.indices, data.values)
    has_tag[facets.indices[facets.side == 0]] = False
    owned = facets.mesh.topology.index_map(data.dim).size_local
    wanted = tags_of("dS", subdomain, data)
    for tag in wanted:
        require(facets, (has_tag & (values == tag))[:owned], "dS", tag, "interior facet")
    return has_tag & np.isin(values, wanted)


def _regions(boundary: BoundaryRecord) -> Array:
    """Return the cell tag of each cell, ghosts included, or −1 if it has none. Collective."""
    tags = boundary.markings.cell_tags
    assert tags is not None
    tagged, values = shared_values(boundary.mesh, tags.dim, tags.indices, tags.values)
    return np.where(tagged, values.astype(np.int64), -1)
