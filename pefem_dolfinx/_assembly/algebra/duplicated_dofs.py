"""The dofs that a cut has doubled. One copy of each *leads*, and the others *follow*."""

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
from .orientation import common_basis, turned_sum

_NONE = np.iinfo(np.int64).max


def continuous_fields(V: fem.FunctionSpace) -> tuple[Field, ...]:
    """The fields that would have no jump on the mesh before the cut."""
    return tuple(field for field in fields(V.ufl_element()) if field.facet_nodes.size)


class DuplicatedDofs:
    """The copies of some fields' dofs. Arrays over dofs include the ghosts. All is collective.

    Which copy leads depends on the partition, and no solution depends on that.

    Attributes:
        fields: The fields.
        on_sides: For each, its dofs on the sides of the interface, ``(sides, nodes, slots)``.
        doubled: Which dofs have other copies.
        is_secondary: Which of those do not lead.
        primary: For each dof, the global number of the copy that leads, or else its own.
        members: The sum of rows: an owned dof that leads, the global number of one that follows it,
            and a factor. That is 1, unless the two belong to edges or faces that are turned apart.
        bases: For H(curl) and H(div) fields, the basis that all copies have in common.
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
        doubled = primaries != _NONE
        self._secondaries = np.flatnonzero(doubled & (primaries != names[: self._owned]))
        self._from_primary = Fetch(self._comm, primaries[self._secondaries])
        self.doubled = self._with_ghosts(doubled)
        self.is_secondary = self._with_ghosts(doubled & (primaries != names[: self._owned]))
        numbers = global_dofs(V, np.arange(len(names)))
        self.primary = self.of_primary(numbers)
        self._added, to, self._factors = self._sum_of_rows(names, primaries)
        self._to_primary = Fetch(self._comm, to)
        self.members = (
            *self._to_primary.send(numbers[self._added]),
            self._to_primary.send(self._factors)[1],
        )

    def opposite(self, field: Field, values: Array) -> Array:
        """From values ``(sides, nodes, ...)``, those at the same nodes of each side's twin."""
        theirs = self.interface.across(values)
        if field in self.bases:  # whose nodes have one order
            return theirs
        return theirs[np.arange(len(theirs))[:, None], self._match[field]]

    def to_twin(self, field: PiolaField) -> Array:
        """What turns the rows of each side into those of its twin, ``(sides, nodes, nodes)``."""
        B = self.bases[field].matrices
        return np.linalg.solve(self.interface.across(B), B)

    def add_up(self, r: Array) -> None:
        """Move the owned entries of the copies that follow into those of their leads."""
        np.add.at(r, *self._to_primary.send(self._factors * r[self._added]))
        r[self._secondaries] = 0

    def of_primary(self, values: Array) -> Array:
        """Each dof's value, or that of its lead. Only the owned values are read."""
        result = values[: self._owned].copy()
        result[self._secondaries] = self._from_primary(values.__getitem__)
        return self._with_ghosts(result)

    def total(self, values: Array) -> Array:
        """For each dof, the sum over its copies. Only the owned values are read."""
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
        """Owned dofs that follow, the name of a lead that each is added to, and the factor."""
        turned = [
            turned_sum(self._comm, basis, names[self.on_sides[field][..., 0]], primaries)
            for field, basis in self.bases.items()
        ]
        plain = self._secondaries
        for added, *_ in turned:
            plain = np.setdiff1d(plain, added)
        parts = zip((plain, primaries[plain], np.ones(len(plain))), *turned, strict=True)
        return tuple(map(np.concatenate, parts))

    def _primaries(self, field: Field, names: Array) -> Array:
        """The name of the lead of each owned dof that is a copy in this field."""
        mine = names[self.on_sides[field]]  # (sides, nodes, slots)
        to_owner = Fetch(self._comm, mine)

        def least(values: Array) -> Array:
            """For each owned dof, the least of the values on the sides at any of its copies."""
            found = np.full(self._owned, _NONE)
            while True:  # each round goes one region further around a junction
                np.minimum.at(found, *to_owner.send(values))
                here = to_owner(found.__getitem__)
                values = np.minimum(here, self.opposite(field, here))
                if not anywhere(self._comm, values != here):
                    return found

        # The first slot chooses, so that all components of a node lead in one copy.
        is_primary = (to_owner(least(mine).__getitem__) == mine)[..., :1]
        if isinstance(field, PiolaField):  # and all dofs of an edge or a face
            is_primary = is_primary[:, self.bases[field].entities]
        return least(np.where(is_primary, mine, _NONE))


def _matching_nodes(field: Field, interface: Interface) -> Array:
    """Which of its twin's nodes each node of a side is, ``(sides, nodes)``. Collective."""
    local = interface.facets.local[interface.index]
    return _match_table(field)[(*interface.order.T, local, interface.across(local))]


@cache
def _match_table(field: Field) -> Array:
    """The same, by the twin's vertex that each of ours is, and by the two local facets."""
    tdim, lam = field.tdim, simplex.barycentric(node_points(field))  # (facets, nodes, vertices)
    table = np.zeros((*[tdim] * tdim, tdim + 1, tdim + 1, lam.shape[1]), dtype=np.int64)
    for order in permutations(range(tdim)):
        theirs = lam[..., list(order)]
        distance = np.abs(lam[:, None, :, None] - theirs[None, :, None]).sum(-1)
        table[order] = distance.argmin(-1)
    return table
