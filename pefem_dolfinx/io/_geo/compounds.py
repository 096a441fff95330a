"""Compound curves and surfaces, which gmsh meshes across the seams between their members.

gmsh adds a discrete entity for each compound. The triangles of a compound surface are assigned back
to its members. A compound curve keeps its segments, and takes over the physical groups of its
members. Only a compound surface is meshed from those segments: any other surface still uses the
members' own segments.
"""

from collections import Counter

import numpy as np
import scipy.sparse

from ..._support import simplex
from ..._support.arrays import Array, matches, norm
from .._gmsh.session import Model

OFFSET = 100_000
"""gmsh numbers a compound by adding this offset to the number of its first member."""

Groups = dict[tuple[int, int], list[int]]
"""The entities of each physical group, by its dimension and tag."""


def physical_groups(model: Model) -> Groups:
    """Return the model's current physical groups.

    A compound curve is listed in a group once for each of its members in that group.
    """
    return {
        (dim, tag): model.getEntitiesForPhysicalGroup(dim, tag).tolist()
        for dim, tag in model.getPhysicalGroups()
    }


def compounds(model: Model, dim: int) -> dict[int, list[int]]:
    """Return the members of each compound of dimension ``dim``, if the model has a geometry."""
    tags = {tag for _, tag in model.getEntities(dim)}
    found = [
        tag
        for tag in sorted(tags)
        if tag - OFFSET in tags
        and _is_discrete(model, dim, tag)
        and not _is_discrete(model, dim, tag - OFFSET)
    ]
    curves = compounds(model, 1) if found and dim == 2 else {}
    return {tag: _members(model, dim, tag, curves) for tag in found}


def _is_discrete(model: Model, dim: int, tag: int) -> bool:
    return model.getType(dim, tag).startswith("Discrete")


def _members(model: Model, dim: int, compound: int, curves: dict[int, list[int]]) -> list[int]:
    """Find the members of a compound, by a search from its first member up to its boundary."""

    def adjacent(dim: int, tag: int, side: int) -> set[int]:
        """Return the entities that an entity bounds (side 0), or that bound it (side 1)."""
        return {abs(other) for other in model.getAdjacencies(dim, tag)[side].tolist()}

    rim = {part for tag in adjacent(dim, compound, 1) for part in curves.get(tag, [tag])}
    members = [compound - OFFSET]
    for member in members:
        owners = adjacent(dim, member, 0)
        for seam in adjacent(dim, member, 1) - rim:
            others = [tag for tag in adjacent(dim - 1, seam, 0) - {member} if tag < OFFSET]
            # At a seam of three or more entities, continue along the same region or wall.
            same = [tag for tag in others if adjacent(dim, tag, 0) == owners]
            alike = [tag for tag in others if len(adjacent(dim, tag, 0)) == len(owners)]
            members += [tag for tag in same or alike if tag not in members]
    return members


def shared_groups(model: Model, groups: Groups) -> Groups:
    """Return the physical groups, made consistent between compound curves and their members.

    A compound is in a group if all its members are.

    Args:
        model: The meshed model.
        groups: The model's physical groups, preferably from before it was meshed.

    Raises:
        ValueError: If only some members of a compound were in a group, and ``groups`` no longer
            tells which.
    """
    result = {group: list(entities) for group, entities in groups.items()}
    for compound, members in compounds(model, 1).items():
        of_curves = {tag: Counter(listed) for (dim, tag), listed in groups.items() if dim == 1}
        known = any(listed[member] for listed in of_curves.values() for member in members)
        for tag, listed in of_curves.items():
            # Count the members in this group. After meshing, the only record of that number is
            # how often the compound is listed.
            count = sum(listed[member] > 0 for member in members) if known else listed[compound]
            if not known and 0 < count < len(members):
                raise ValueError(
                    f"Only some of the curves {members} of a compound are in the physical group "
                    f"{tag}, and gmsh has forgotten which. Add the groups after meshing, or make "
                    "one compound for each group."
                )
            others = [entity for entity in result[1, tag] if entity != compound]
            has_all = count >= len(members)
            result[1, tag] = sorted({*others, compound, *members}) if has_all else others
    return result


def in_the_same_groups(groups: Groups, dim: int, entities: list[int]) -> bool:
    """Return whether every group contains either all of these entities or none of them."""
    parts = (set(entities) & set(listed) for (d, _), listed in groups.items() if d == dim)
    return all(len(part) in (0, len(entities)) for part in parts)


def boundary_along(x: Array, triangles: Array, segments: Array) -> Array:
    """Find the exterior edges ``(n, 2)`` that run alongside a compound curve's unused segments.

    A mesh file contains the compound's segments in place of the members' own segments, which the
    triangles use. The result is empty if no chain of edges matches.

    Args:
        x: The node coordinates, ``(n, 2)``.
        triangles: The nodes of the cells, ``(cells, 3)``.
        segments: The nodes of the compound's segments, ``(m, 2)``. Only the two ends of the
            compound are vertices of cells.
    """
    from scipy.spatial import KDTree  # slow to import

    edges = _exterior_edges(triangles)
    # Cut the boundary at the compound's ends, and take the chain of edges nearest to the compound.
    run = _runs(edges, cuts=segments)
    distances, nearest = KDTree(x[edges].mean(1)).query(x[segments].mean(1))
    edges = edges[run == np.bincount(run[nearest]).argmax()]
    of_edges, of_segments = (norm((x[ends[:, 0]] - x[ends[:, 1]]).T) for ends in (edges, segments))
    as_long = abs(of_edges.sum() / of_segments.sum() - 1) < 0.2
    return edges if as_long and (distances < of_segments).all() else edges[:0]


def _exterior_edges(triangles: Array) -> Array:
    """Return the edges ``(n, 2)`` that belong to only one triangle."""
    all_edges = np.sort(triangles[:, simplex.facet_vertices(2)].reshape(-1, 2), axis=1)
    edges, uses = np.unique(all_edges, axis=0, return_counts=True)
    return edges[uses == 1]


def _runs(edges: Array, cuts: Array) -> Array:
    """Return the index of the connected chain that each edge is in. Chains end at ``cuts``."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    ends = edges.ravel()  # the ends of edge e are at 2 e and 2 e + 1
    i, j = matches(ends, ends)
    joined = ~np.isin(ends[i], cuts)
    links = np.ones(joined.sum()), (i[joined] // 2, j[joined] // 2)
    return connected_components(scipy.sparse.coo_array(links, (len(edges),) * 2))[1]
