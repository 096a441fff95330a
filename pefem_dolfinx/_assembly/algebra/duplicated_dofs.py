"""The dofs that a cut has duplicated. One duplicate is *primary*, and the others are *secondary*.

A *side* is a facet of the cut, seen from one of its two cells, and its *twin* is the opposite side.
The *name* of a dof is one integer that encodes its owning rank and its index on that rank.
"""

from collections.abc import Sequence
from functools import cache
from itertools import permutations

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.interface import Interface
from ..._extension.fields import Field, PiolaField, dofs, fields, global_dofs, node_points
from ..._support import simplex
from ..._support.arrays import Array
from ..._support.fetch import Fetch, entry_names
from ..._support.parallel import anywhere
from .orientation import common_basis, oriented_sum

_NONE = np.iinfo(np.int64).max


def continuous_fields(V: fem.FunctionSpace) -> tuple[Field, ...]:
    """Return the fields of ``V`` that have dofs on facets, and so are continuous before the cut."""
    return tuple(field for field in fields(V.ufl_element()) if field.facet_nodes.size)


class DuplicatedDofs:
    """The duplicated dofs of some fields of a space. Construction and all methods are collective.

    Arrays over dofs include the ghosts. Which duplicate is primary depends on the partition, but
    the solution does not depend on that choice.

    Attributes:
        fields: The fields that are continuous across the cut.
        on_sides: For each field, its dofs on the sides of the interface, ``(sides, nodes, slots)``.
        is_duplicated: Marks the duplicated dofs, both primary and secondary.
        is_secondary: Marks the secondary dofs.
        primary: For each dof, the global index of its primary dof. A dof that is not secondary has
            its own global index.
        members: Three arrays that describe the sum of rows: an owned primary dof, the global index
            of a secondary dof whose row is added to it, and the factor. The factor is 1, unless the
            two dofs belong to edges or faces with different orientations.
        bases: For each H(curl) or H(div) field, the basis that all duplicates have in common.
    """

    def __init__(self, V: fem.FunctionSpace, joined: Sequence[Field], interface: Interface) -> None:
        self.fields = tuple(joined)
        self.interface = interface
        self._comm = V.mesh.comm
        index_map = V.dofmap.index_map
        bs = V.dofmap.index_map_bs
        self._owned = index_map.size_local * bs
        self.bases = {f: common_basis(V, f, interface) for f in joined if isinstance(f, PiolaField)}
        self.on_sides = {field: self._dofs_on_sides(V, field) for field in joined}
        self._match = {f: _matching_nodes(f, interface) for f in joined if f not in self.bases}

        names = entry_names(self._comm, index_map, bs)
        self._ghosts = Fetch(self._comm, names[self._owned :])
        primaries = np.full(self._owned, _NONE)
        for field in joined:
            primaries = np.minimum(primaries, self._primaries(field, names))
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

    def opposite(self, field: Field, values: Array) -> Array:
        """Return, for values ``(sides, nodes, ...)``, those at the same nodes of each twin."""
        of_twin = self.interface.across(values)
        if field in self.bases:  # the common basis orders the nodes of both sides alike
            return of_twin
        return of_twin[np.arange(len(of_twin))[:, None], self._match[field]]

    def to_twin(self, field: PiolaField) -> Array:
        """Return the matrices ``(sides, nodes, nodes)`` that take a side's rows to its twin's."""
        B = self.bases[field].matrices
        return np.linalg.solve(self.interface.across(B), B)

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

    def _dofs_on_sides(self, V: fem.FunctionSpace, field: Field) -> Array:
        facets = self.interface.facets
        index = self.interface.index
        nodes = field.facet_nodes[facets.local[index]]
        if isinstance(field, PiolaField):
            nodes = self.bases[field].nodes
        slots = [field.cell_dofs(nodes, slot) for slot in range(field.width)]
        return np.stack([dofs(V, facets.cells[index], positions) for positions in slots], axis=-1)

    def _sum_of_rows(self, names: Array, primaries: Array) -> tuple[Array, ...]:
        """Return the owned secondary dofs, the names of the dofs they are added to, and factors."""
        oriented = [
            oriented_sum(self._comm, basis, names[self.on_sides[field][..., 0]], primaries)
            for field, basis in self.bases.items()
        ]
        plain = self._secondaries
        for added, *_ in oriented:
            plain = np.setdiff1d(plain, added)
        parts = zip((plain, primaries[plain], np.ones(len(plain))), *oriented, strict=True)
        return tuple(map(np.concatenate, parts))

    def _primaries(self, field: Field, names: Array) -> Array:
        """Return the name of each owned dof's primary dof.

        It is ``_NONE`` for dofs that are not duplicated dofs of this field.
        """
        mine = names[self.on_sides[field]]  # (sides, nodes, slots)
        to_owner = Fetch(self._comm, mine)

        def least(values: Array) -> Array:
            """Return, for each owned dof, the minimum of the values at all its duplicates."""
            found = np.full(self._owned, _NONE)
            while True:  # each round goes one region further around a junction
                np.minimum.at(found, *to_owner.send(values))
                here = to_owner(found.__getitem__)
                values = np.minimum(here, self.opposite(field, here))
                if not anywhere(self._comm, values != here):
                    return found

        # The first slot decides, so that all components of a node are primary in one duplicate.
        is_primary = (to_owner(least(mine).__getitem__) == mine)[..., :1]
        if isinstance(field, PiolaField):  # likewise for all dofs of an edge or a face
            is_primary = is_primary[:, self.bases[field].entities]
        return least(np.where(is_primary, mine, _NONE))


def _matching_nodes(field: Field, interface: Interface) -> Array:
    """Return the twin's node that matches each node of a side, ``(sides, nodes)``. Collective."""
    local = interface.facets.local[interface.index]
    return _match_table(field)[(*interface.order.T, local, interface.across(local))]


@cache
def _match_table(field: Field) -> Array:
    """Tabulate the matching nodes of two sides for every way in which they can meet.

    The indices are the twin's vertex for each vertex of the side, then the local facet numbers of
    the side and of its twin.
    """
    tdim = field.tdim
    lam = simplex.barycentric(node_points(field))  # (facets, nodes, vertices)
    table = np.zeros((*[tdim] * tdim, tdim + 1, tdim + 1, lam.shape[1]), dtype=np.int64)
    for order in permutations(range(tdim)):
        of_twin = lam[..., list(order)]
        distance = np.abs(lam[:, None, :, None] - of_twin[None, :, None]).sum(-1)
        table[order] = distance.argmin(-1)
    return table
