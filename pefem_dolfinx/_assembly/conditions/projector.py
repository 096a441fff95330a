"""``Q``: which rows, or combinations of the rows of a node, the conditions take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..._boundary.mapping.maps import BoundaryMap
from ..._extension.fields import dofs as cell_entries
from ..._extension.fields import node_points
from ..._support.arrays import Array, groups
from ..._support.parallel import collective
from .dofs import BoundaryDofs
from .parts import ConditionPart

_DISTINCT = 4e-3  # directions at a node count as different from about ten degrees


@dataclass(frozen=True)
class Projector:
    """``Q`` on the dofs of one space, ghosts included. It is zero in all other rows.

    Attributes:
        replaced: The dofs where it is the identity.
        turned: The dofs of each node with turning conditions, ``(nodes, gdim)``.
        blocks: Its block at each of those, ``(nodes, gdim, gdim)``, without the components
            that a condition holds whole. All copies of a node have the same.
    """

    replaced: Array
    turned: Array
    blocks: Array

    @property
    def reached(self) -> Array:
        """The dofs whose rows change."""
        mask = self.replaced.copy()
        mask[self.turned] = True
        return mask

    @cached_property
    def node_of(self) -> Array:
        """For each turned dof, the position of its node in :attr:`turned`."""
        position = np.zeros(len(self.replaced), dtype=np.int64)
        position[self.turned] = np.arange(len(self.turned))[:, None]
        return position

    def remove(self, r: Array) -> None:
        """Turn ``r`` into ``(I − Q) r``. It has an entry for each dof, or for each owned one."""
        r[self.replaced[: len(r)]] = 0
        if not len(self.turned):
            return
        present = self.turned[:, 0] < len(r)
        at = self.turned[present]
        r[at] -= np.einsum("nij,nj->ni", self.blocks[present], r[at])

    def directional_rows(self, owned: int) -> scipy.sparse.csr_array:
        """The blocks of the owned nodes, as a square matrix."""
        mine = self.turned[:, 0] < owned
        i, j = np.broadcast_arrays(self.turned[mine, :, None], self.turned[mine, None, :])
        blocks = self.blocks[mine] * ~self.replaced[i]
        entries = blocks.ravel(), (i.ravel(), j.ravel())
        return scipy.sparse.csr_array(entries, shape=(owned, owned))


def projector(
    dofs: BoundaryDofs, whole: Array, directional: Sequence[ConditionPart], eta: BoundaryMap
) -> Projector:
    """``Q`` of a node projects on all directions that its facets constrain there. Collective.

    ``whole`` marks the dofs that a condition holds. Of the copies of a dof, only the lead keeps an
    equation, and only if no copy is held.
    """
    constrained = dofs.over_duplicates(whole) > 0
    replaced = (
        constrained if dofs.duplicates is None else constrained | dofs.duplicates.is_secondary
    )
    gdim = dofs.facets.tdim
    if not directional:
        return Projector(replaced, np.zeros((0, gdim), dtype=np.int64), np.zeros((0, gdim, gdim)))
    with collective(dofs.V.mesh.comm):
        found = [pair for part in directional for pair in _at_nodes(dofs, part, eta)]
    count = dofs.over_duplicates(dofs.sum([(first, 1.0) for first, _ in found]))
    is_first = count > 0
    turned = _dofs_of_nodes(dofs, directional)[is_first]
    mean = np.zeros((len(turned), gdim, gdim))
    for i, j in np.ndindex(gdim, gdim):
        mean[:, i, j] = dofs.over_duplicates(dofs.sum([(first, P[i, j]) for first, P in found]))[
            is_first
        ]
    free = ~constrained[turned]  # (nodes, gdim)
    mean *= free[:, :, None] * free[:, None, :] / count[is_first, None, None]
    weights, directions = np.linalg.eigh(mean)  # the directions are columns
    directions = directions * (weights > _DISTINCT)[:, None] * free[:, :, None]
    return Projector(replaced, turned, directions @ directions.transpose(0, 2, 1))


def _at_nodes(
    dofs: BoundaryDofs, part: ConditionPart, eta: BoundaryMap
) -> list[tuple[Array, Array]]:
    """The first dof of each facet's nodes, ``(facets, nodes)``, and ``P`` there, in groups."""
    assert part.directions is not None
    index = np.flatnonzero(part.mask)
    found = []
    for local, same in groups(dofs.facets.local[index]):
        _, n = eta.at(index[same], node_points(part.field)[local])
        found.append((dofs.on(part.components[0], index[same]), part.directions.projector(n)))
    return found


def _dofs_of_nodes(dofs: BoundaryDofs, parts: Sequence[ConditionPart]) -> Array:
    """For the first dof of each node, all its dofs. In a mixed space they are not consecutive."""
    gdim = dofs.facets.tdim
    cells = np.arange(len(dofs.V.dofmap.list))
    table = np.zeros((dofs.size, gdim), dtype=np.int64)
    for field in dict.fromkeys(part.field for part in parts):
        nodes = np.arange(field.element.dim)[None]
        by_axis = [cell_entries(dofs.V, cells, field.cell_dofs(nodes, c)) for c in range(gdim)]
        table[by_axis[0]] = np.stack(by_axis, axis=-1)
    return table
