"""The projector ``Q`` on the rows, or combinations of a node's rows, that conditions replace."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._boundary.mapping.maps import BoundaryMap
from ..._extension.fields import dofs as cell_entries
from ..._extension.fields import node_points
from ..._support.arrays import Array, groups
from ..._support.parallel import collective
from .dofs import BoundaryDofs
from .parts import ConditionPart

if TYPE_CHECKING:
    from ..joints.linked_rows import LinkedRows

_DISTINCT = 4e-3  # directions at a node count as different if over about ten degrees apart


@dataclass(frozen=True)
class Projector:
    """``Q`` on the dofs of one space, ghosts included. It is zero in the rows not listed here.

    Attributes:
        replaced: Marks the dofs where ``Q`` is the identity.
        directional_dofs: The dofs of each node that has a slip or tangential constraint, ``(nodes,
            gdim)``.
        blocks: The block of ``Q`` at each of those nodes, ``(nodes, gdim, gdim)``. It leaves out
            the components that a Dirichlet condition constrains. All duplicates of a node have the
            same block.
        linked: The part of ``Q`` that links add, which is orthogonal to the rest.
    """

    replaced: Array
    directional_dofs: Array
    blocks: Array
    linked: "LinkedRows | None" = None

    @property
    def changed_rows(self) -> Array:
        """A mask of the dofs whose rows ``I − Q`` changes."""
        mask = self.replaced.copy()
        mask[self.directional_dofs] = True
        return mask if self.linked is None else mask | self.linked.is_linked

    @cached_property
    def node_of(self) -> Array:
        """For each dof in :attr:`directional_dofs`, the index of its node in that array."""
        position = np.zeros(len(self.replaced), dtype=np.int64)
        position[self.directional_dofs] = np.arange(len(self.directional_dofs))[:, None]
        return position

    def remove(self, r: Array) -> None:
        """Turn ``r`` into ``(I − Q) r`` in place, with or without its ghosts. Collective."""
        r[self.replaced[: len(r)]] = 0
        if self.linked is not None:
            self.linked.remove(r)
        if not len(self.directional_dofs):
            return
        present = self.directional_dofs[:, 0] < len(r)
        at = self.directional_dofs[present]
        r[at] -= np.einsum("nij,nj->ni", self.blocks[present], r[at])

    def owned_entries(self, owned: int, first: int) -> tuple[Array, Array, Array]:
        """Return the entries outside the replaced rows. Collective if there are links.

        Args:
            owned: The number of owned dofs.
            first: The global index of the first of them.

        Returns:
            The owned rows, the global columns and the values. An entry may occur twice.
        """
        mine = self.directional_dofs[:, 0] < owned
        i, j = np.broadcast_arrays(
            self.directional_dofs[mine, :, None], self.directional_dofs[mine, None, :]
        )
        blocks = self.blocks[mine] * ~self.replaced[i]
        parts = [(i.ravel(), j.ravel() + first, blocks.ravel())]
        if self.linked is not None:
            parts.append(self.linked.owned_entries())
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values


def projector(
    dofs: BoundaryDofs, whole: Array, directional: Sequence[ConditionPart], eta: BoundaryMap
) -> Projector:
    """Build ``Q``, which at each node projects on all directions that its facets constrain.

    Collective. ``whole`` marks the dofs that a Dirichlet condition constrains. Among the duplicates
    of a dof, only the primary dof keeps its equation, and only if none of them is constrained.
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
    node_dofs = _dofs_of_nodes(dofs, directional)[is_first]
    mean = np.zeros((len(node_dofs), gdim, gdim))
    for i, j in np.ndindex(gdim, gdim):
        mean[:, i, j] = dofs.over_duplicates(dofs.sum([(first, P[i, j]) for first, P in found]))[
            is_first
        ]
    free = ~constrained[node_dofs]  # (nodes, gdim)
    mean *= free[:, :, None] * free[:, None, :] / count[is_first, None, None]
    weights, directions = np.linalg.eigh(mean)  # the directions are columns
    directions = directions * (weights > _DISTINCT)[:, None] * free[:, :, None]
    return Projector(replaced, node_dofs, directions @ directions.transpose(0, 2, 1))


def _at_nodes(
    dofs: BoundaryDofs, part: ConditionPart, eta: BoundaryMap
) -> list[tuple[Array, Array]]:
    """Evaluate ``P`` at the nodes of a part's facets.

    Returns:
        One pair for each group of facets with the same local number: the first dof of each node,
        ``(facets, nodes)``, and ``P`` at those nodes.
    """
    assert part.directions is not None
    index = np.flatnonzero(part.mask)
    found = []
    for local, same in groups(dofs.facets.local[index]):
        _, n = eta.at(index[same], node_points(part.field)[local])
        found.append((dofs.on(part.components[0], index[same]), part.directions.projector(n)))
    return found


def _dofs_of_nodes(dofs: BoundaryDofs, parts: Sequence[ConditionPart]) -> Array:
    """Return a table that maps the first dof of each node to all its dofs, ``(dofs, gdim)``.

    In a mixed space, the dofs of a node are not consecutive.
    """
    gdim = dofs.facets.tdim
    cells = np.arange(len(dofs.V.dofmap.list))
    table = np.zeros((dofs.size, gdim), dtype=np.int64)
    for field in dict.fromkeys(part.field for part in parts):
        nodes = np.arange(field.element.dim)[None]
        by_axis = [cell_entries(dofs.V, cells, field.cell_dofs(nodes, c)) for c in range(gdim)]
        table[by_axis[0]] = np.stack(by_axis, axis=-1)
    return table
