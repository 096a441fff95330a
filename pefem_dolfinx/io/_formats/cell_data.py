"""Make groups from the numbers that a file attaches to its cells."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._support.arrays import Array, groups
from ..._support.reporting import logger
from .._cells.file_mesh import FileGroup, FileMesh

# Parts of the names of arrays that hold tags, from the most certain to the least.
_LIKELY = ("physical", "name_to_read", "tag", "marker", "mat", "region", "domain", "entity", ":ref")


def numbered_groups(
    mesh: FileMesh, tags: Array, names: Mapping[str, Array], first: int = 0
) -> list[FileGroup]:
    """Return a group for each tag and dimension. The tag −1 stands for no group.

    Args:
        mesh: The mesh, with its elements.
        tags: The tag of each element from the one numbered ``first`` on.
        names: The tag and the dimension of some names, as meshio has them from gmsh.
        first: The number of the first tagged element.
    """
    name_of = {tuple(np.ravel(pair).tolist()): name.strip() for name, pair in names.items()}
    dims = np.repeat([block.topology.dim for block in mesh.blocks], np.diff(mesh.starts))
    tags = np.ravel(tags).astype(np.int64)
    if np.abs(tags).max(initial=0) >= 2**31:
        raise ValueError("The mesh has tags beyond 2³¹ − 1. Number its groups again.")
    return [
        FileGroup(name_of.get((tag, dim), ""), first + of_dim[members], tag)
        for dim, of_dim in groups(dims[first : first + len(tags)])
        for tag, members in groups(tags[of_dim])
        if tag != -1
    ]


def whole_numbers(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays that have one whole number for each cell, without VTK's own."""
    return {
        name.strip(): values
        for name, values in arrays.items()
        if not name.startswith("vtk")
        and values.size == len(values)
        and (np.abs(values) < 2**31).all()
        and (values == np.round(values)).all()
    }


def chosen_tags(arrays: Mapping[str, Array], wanted: Sequence[str] | None) -> Array | None:
    """Return the one of these :func:`whole_numbers` that holds the tags, if any does."""
    if wanted is not None:
        return next((arrays[name] for name in wanted if name in arrays), None)

    def doubt(name: str) -> int:
        return next((i for i, part in enumerate(_LIKELY) if part in name.lower()), len(_LIKELY))

    candidates = [
        name
        for name, values in arrays.items()
        if doubt(name) < len(_LIKELY) or not _is_a_field(values)
    ]
    if not candidates:
        return None
    best = min(candidates, key=doubt)
    if len(candidates) > 1 and doubt(best) > 1:
        logger.warning(
            "The tags come from the cell data %r. For another of %s, pass its name in groups=.",
            best,
            candidates,
        )
    return arrays[best]


def check_wanted(names: Sequence[str], wanted: Sequence[str] | None) -> None:
    """Raise an error unless each wanted name is one of the ``names`` of the arrays."""
    for name in wanted or ():
        if name not in names:
            raise ValueError(
                f"The mesh has no cell data {name!r} of whole numbers. Choose groups= from {names}."
            )


def _is_a_field(values: Array) -> bool:
    """Return whether whole numbers look like the cells' own numbers or a result, and not tags."""
    distinct = len(np.unique(values))
    return distinct > max(len(values) // 2, 8) or (values.dtype.kind == "f" and distinct == 1)
