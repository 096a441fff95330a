"""The dofs that a cut has duplicated. One duplicate is *primary*, and the others are *secondary*.

A *side* is a facet of the cut, seen from one of its two cells, and its *twin* is the opposite side.
The *name* of a dof is one integer that encodes its owning rank and its index on that rank.
"""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.pairing import Pairing
from ..._extension.fields import Field, fields, global_dofs
from ..._support.arrays import Array
from ..._support.fetch import Fetch, entry_names
from ..._support.parallel import anywhere
from .orientation import oriented_sum
from .side_dofs import SideDofs

_NONE = np.iinfo(np.int64).max


def continuous_fields(V: fem.FunctionSpace) -> tuple[Field, ...]:
    """Return the fields of ``V`` that have dofs on facets, and so are continuous before the cut."""
    return tuple(field for field in fields(V.ufl_element()) if field.facet_nodes.size)


class DuplicatedDofs:
    """The duplicated dofs of some fields of a space. Construction and all methods are collective.

    Arrays over dofs include the ghosts. Which duplicate is primary depends on the partition, but
    the solution does not depend on that choice.

    Args:
        V: The space.
        joined: The fields that are continuous across the cut, each with the sides on which it is.

    Attributes:
        fields: Those fields.
        sides: The dofs of each field on its sides.
        is_duplicated: Marks the duplicated dofs, both primary and secondary.
        is_secondary: Marks the secondary dofs.
        primary: For each dof, the global index of its primary dof. A dof that is not secondary has
            its own global index.
        members: Three arrays that describe the sum of rows: an owned primary dof, the global index
            of a secondary dof whose row is added to it, and the factor. The factor is 1, unless the
            two dofs belong to edges or faces with different orientations.
    """

    def __init__(self, V: fem.FunctionSpace, joined: Mapping[Field, Pairing]) -> None:
        self.fields = tuple(joined)
        self._comm = V.mesh.comm
        index_map = V.dofmap.index_map
        bs = V.dofmap.index_map_bs
        self._owned = index_map.size_local * bs
        self.sides = [SideDofs(V, f, pairs, _by_place(pairs)) for f, pairs in joined.items()]

        names = entry_names(self._comm, index_map, bs)
        self._ghosts = Fetch(self._comm, names[self._owned :])
        primaries = np.full(self._owned, _NONE)
        for sides in self.sides:
            primaries = np.minimum(primaries, self._primaries(sides, names))
        is_duplicated = primaries != _NONE
        self._secondaries = np.flatnonzero(is_duplicated & (primaries != names[: self._owned]))
        self._from_primary = Fetch(self._comm, primaries[self._secondaries])
        self.is_duplicated = self._with_ghosts(is_duplicated)
        self.is_secondary = self._with_ghosts(is_duplicated & (primaries != names[: self._owned]))
        numbers = global_dofs(V, np.arange(len(names)))
        self.primary = self.of_primary(numbers)
        self._added, to, self._factors = self._sum_of_rows(names, primaries)
        self._to_primary = Fetch(self._comm, to)
        self.members = (
            *self._to_primary.send(numbers[self._added]),
            self._to_primary.send(self._factors)[1],
        )

    def add_up(self, r: Array) -> None:
        """Add the owned entries of secondary dofs to those of their primary dofs, and zero them."""
        np.add.at(r, *self._to_primary.send(self._factors * r[self._added]))
        r[self._secondaries] = 0

    def of_primary(self, values: Array) -> Array:
        """Return the values with each secondary dof's replaced by that of its primary dof.

        Only the owned values are read.
        """
        result = values[: self._owned].copy()
        result[self._secondaries] = self._from_primary(values.__getitem__)
        return self._with_ghosts(result)

    def total(self, values: Array) -> Array:
        """Return, for each dof, the sum over its duplicates. Only the owned values are read."""
        sums = values[: self._owned].astype(np.result_type(values, np.float64))
        np.add.at(sums, *self._from_primary.send(sums[self._secondaries]))
        return self.of_primary(sums)

    def _with_ghosts(self, owned: Array) -> Array:
        return np.concatenate([owned, self._ghosts(owned.__getitem__)])

    def _sum_of_rows(self, names: Array, primaries: Array) -> tuple[Array, ...]:
        """Return the owned secondary dofs, the names of the dofs they are added to, and factors."""
        oriented = [
            oriented_sum(self._comm, sides.basis, names[sides.at[..., 0]], primaries)
            for sides in self.sides
            if sides.basis is not None
        ]
        plain = self._secondaries
        for added, *_ in oriented:
            plain = np.setdiff1d(plain, added)
        parts = zip((plain, primaries[plain], np.ones(len(plain))), *oriented, strict=True)
        return tuple(map(np.concatenate, parts))

    def _primaries(self, sides: SideDofs, names: Array) -> Array:
        """Return the name of each owned dof's primary dof.

        It is ``_NONE`` for dofs that are not duplicated dofs of this field.
        """
        mine = names[sides.at]  # (sides, nodes, slots)
        to_owner = Fetch(self._comm, mine)

        def least(values: Array) -> Array:
            """Return, for each owned dof, the minimum of the values at all its duplicates."""
            found = np.full(self._owned, _NONE)
            while True:  # each round goes one region further around a junction
                np.minimum.at(found, *to_owner.send(values))
                here = to_owner(found.__getitem__)
                values = np.minimum(here, sides.opposite(here))
                if not anywhere(self._comm, values != here):
                    return found

        # The first slot decides, so that all components of a node are primary in one duplicate.
        is_primary = (to_owner(least(mine).__getitem__) == mine)[..., :1]
        if sides.basis is not None:  # likewise for all dofs of an edge or a face
            is_primary = is_primary[:, sides.basis.entities]
        return least(np.where(is_primary, mine, _NONE))


def _by_place(pairing: Pairing) -> Array:
    """Order the vertices of each side by their coordinates, as all duplicates of an edge do."""
    return np.lexsort(pairing.facets.vertices[:, pairing.index], axis=-1)
