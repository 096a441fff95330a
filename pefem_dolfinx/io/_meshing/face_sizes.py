"""Find the entities of a gmsh model to which the user's sizes for faces apply."""

from ..._support.tables import first_few
from .._geo.compounds import Groups
from .._gmsh.session import Model
from .._repair.repairs import Origins

FaceSizes = list[tuple[int | str, float]]
"""Pairs of a facet tag or the name of a physical group, and a cell size."""


def entity_sizes(
    model: Model, dim: int, sizes: FaceSizes, groups: Groups, origins: Origins
) -> dict[int, float]:
    """Return the least size that is asked for on each face, by its present entity number."""
    members: dict[int | str, list[int]] = {}
    for (of_dim, tag), entities in groups.items():
        if of_dim == dim - 1:
            members[tag] = members[model.getPhysicalName(of_dim, tag) or tag] = entities
    if not members:  # the tags are then the numbers of the faces, before any repair
        for _, entity in model.getEntities(dim - 1):
            members.setdefault(origins.get(dim - 1, {}).get(entity, entity), []).append(entity)
    found: dict[int, float] = {}
    for key, size in sizes:
        if key not in members:
            raise ValueError(
                f"face_sizes has the key {key!r}, but no face has that tag or name. Use one of "
                f"{first_few(list(map(repr, members)), 12)}. plot.faces(data) draws the faces."
            )
        found |= {entity: min(size, found.get(entity, size)) for entity in members[key]}
    return found
