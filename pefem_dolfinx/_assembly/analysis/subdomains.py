"""Find the cells and facets that a measure covers."""

from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..._boundary.facets import Facets, check_tags, side_keys, tag_values
from ..._support.arrays import Array
from ..._support.parallel import anywhere

Subdomain: TypeAlias = int | tuple[int, ...] | str
"""A tag, a tuple of tags, or ``"everywhere"``."""
SubdomainData: TypeAlias = mesh.MeshTags | list[tuple[int, Array]]


def data_of(integral: ufl.classes.Integral, form: ufl.Form) -> SubdomainData | None:
    """Return an integral's subdomain data.

    An integral that has none uses the data of another integral of the same type in the form.
    """
    known = form.subdomain_data()[integral.ufl_domain()][integral.integral_type()]
    return next((data for data in (integral.subdomain_data(), *known) if data is not None), None)


def tagged_cells(facets: Facets, subdomain: Subdomain, data: SubdomainData | None) -> Array | None:
    """Return a mask of the cells in ``dx(subdomain)``, or ``None`` for all cells. Collective."""
    if subdomain == "everywhere":
        return None
    cells = np.arange(len(facets.mesh.geometry.dofmaps[0]))
    mask = np.zeros(len(cells), dtype=bool)
    for tag in tags_of("dx", subdomain, data):
        if isinstance(data, mesh.MeshTags):
            check_tags("The subdomain_data of dx", data, facets.mesh, facets.tdim)
            found = tag_values(data, cells, ~tag) == tag
        else:
            found = np.isin(cells, _listed(data, tag))
        require(facets, found, "dx", tag, "cell")
        mask |= found
    return mask


def tagged_facets(
    facets: Facets, subdomain: Subdomain, data: SubdomainData | None
) -> tuple[Array, Array | None]:
    """Return the facets that ``ds(subdomain)`` covers. Collective.

    Returns:
        A mask of the exterior facets, and the ``(cell, local facet)`` pairs of the interior facets,
        or ``None`` if no rank has any. Only an explicit list of entities can contain interior
        facets, over which DOLFINx integrates from one side. Likewise, only such a list can cover
        sides of a cut.
    """
    if subdomain == "everywhere":
        return facets.side == 0, None
    mask = np.zeros(len(facets), dtype=bool)
    inner = np.zeros((0, 2), dtype=np.int64)
    exterior = side_keys(facets.cells, facets.local)
    owned = facets.mesh.topology.index_map(facets.tdim).size_local
    for tag in tags_of("ds", subdomain, data):
        others = inner[:0]
        if isinstance(data, mesh.MeshTags):
            check_tags("The subdomain_data of ds", data, facets.mesh, facets.tdim - 1)
            found = _outer(facets, tag_values(data, facets.indices, ~tag) == tag, tag)
        else:
            pairs = _listed(data, tag).reshape(-1, 2)
            keys = side_keys(*pairs.T)
            found = np.isin(exterior, keys)
            # An exterior facet of a ghost cell belongs to another rank.
            on_this_rank = (pairs[:, 0] < owned) | _two_sided(facets, pairs)
            others = pairs[on_this_rank & ~np.isin(keys, exterior)]
        require(facets, bool(found.any()) or len(others) > 0, "ds", tag, "exterior facet")
        mask = mask | found
        inner = np.vstack([inner, others])
    return mask, inner if anywhere(facets.mesh.comm, len(inner)) else None


def interior_sides(facets: Facets, subdomain: Subdomain, data: SubdomainData | None) -> Array:
    """Return the ``(cell, local facet)`` of both sides in ``dS(subdomain)``, ``(facets, 2, 2)``."""
    topology = facets.mesh.topology
    fdim = facets.tdim - 1
    numbers = np.arange(topology.index_map(fdim).size_local, dtype=np.int32)
    if subdomain != "everywhere":
        tags = tags_of("dS", subdomain, data)
        if not isinstance(data, mesh.MeshTags):
            return np.concatenate([_listed(data, tag) for tag in tags]).reshape(-1, 2, 2)
        numbers = np.intersect1d(numbers, data.indices[np.isin(data.values, tags)])
    numbers = numbers[np.diff(topology.connectivity(fdim, fdim + 1).offsets)[numbers] == 2]
    sides = fem.compute_integration_domains(fem.IntegralType.interior_facet, topology, numbers)
    return np.reshape(sides, (-1, 2, 2))


def _outer(facets: Facets, found: Array, tag: int) -> Array:
    """Restrict the mask ``found`` to the outer boundary. Collective.

    Raises an error if the tag is on interfaces only.
    """
    outer = found & (facets.side == 0)
    if not anywhere(facets.mesh.comm, outer) and anywhere(facets.mesh.comm, found):
        raise ValueError(
            f"Tag {tag} marks an interface, but ds covers only the outer boundary. Write "
            f'dS({tag}), with dS = ufl.Measure("dS", domain=msh, subdomain_data=tags), and '
            'restrict the integrand to one side, as in v("+").'
        )
    return outer


def _two_sided(facets: Facets, pairs: Array) -> Array:
    """Return whether this rank has both cells of each facet, as it does for an owned facet."""
    topology = facets.mesh.topology
    tdim = facets.tdim
    numbers = topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1)[tuple(pairs.T)]
    return np.diff(topology.connectivity(tdim - 1, tdim).offsets)[numbers] == 2


def tags_of(name: str, subdomain: Subdomain, data: SubdomainData | None) -> tuple[int, ...]:
    """Return the tags of a measure such as ``dx(subdomain)``. Raise if it has no ``data``."""
    if data is None:
        raise ValueError(
            f"{name}({subdomain}) has no tags to look in, because the measure has no "
            f'subdomain_data. Create it with ufl.Measure("{name}", domain=msh, '
            "subdomain_data=tags)."
        )
    return subdomain if isinstance(subdomain, tuple) else (int(subdomain),)


def _listed(data: SubdomainData | None, tag: int) -> Array:
    """Return the entities that list-style subdomain data gives for a tag, as a flat array."""
    parts = [np.ravel(entities) for number, entities in data or () if number == tag]
    return np.concatenate([[], *parts]).astype(np.int64)


def require(facets: Facets, found: Array | bool, name: str, tag: int, entity: str) -> None:
    """Raise if a tag has matched no entity on any rank. Collective."""
    if not anywhere(facets.mesh.comm, found):
        raise ValueError(
            f"Unknown tag {tag} in {name}({tag}): no {entity} has it. Check the tag against "
            "the measure's subdomain_data."
        )
