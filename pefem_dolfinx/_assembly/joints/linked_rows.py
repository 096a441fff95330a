"""How links enter the rows: as a further part ``Q_l`` of the projector ``Q``, which spans nodes.

The unknown flux through a link enters the rows of the linked dofs in the pattern ``B``, and the
link's constraints are ``C = B m``. ``Q_l`` projects on the range of ``B``, without what the other
conditions constrain already. So ``(I − Q_l) R`` is the form with the test functions that obey the
links, and ``θ Q_l C`` has one equation for each that was removed.

``Q_l`` couples small *groups* of dofs, such as the eight corners of a cube. Every rank holds all of
``Q_l``, which has a few entries for each dof on the linked faces.
"""

from collections.abc import Container, Sequence

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array, diags_array

from ..._kernels.build import SCALAR
from ..._support.arrays import Array, components, groups
from ..._support.parallel import collective
from ..algebra.layout import MatrixBlock
from ..conditions.condition import AnyCondition, essential_rule
from ..conditions.dofs import BoundaryDofs
from ..conditions.projector import Projector
from .links import Link
from .replicated import ReplicatedDofs, summed

_ROUND_OFF = 1e-10  # the squared size of a constraint that is only noise
_DISTINCT = 1e-4  # the squared angle from which two normals at a node are different directions


class LinkedRows:
    """The links of one space. Construction and all methods are collective.

    The *linked dofs* are those on the links' facets. On a cut mesh, a secondary dof passes its rows
    on to its primary dof, and so is not linked itself.

    Args:
        links: The links.
        dofs: The boundary dofs of the space.
        others: The projector of the other conditions.

    Attributes:
        is_linked: Marks the linked dofs, ghosts included.
        mass: For each dof, ``∫ φ²`` over its links.
    """

    def __init__(self, links: Sequence[Link], dofs: BoundaryDofs, others: Projector) -> None:
        self.links = links
        self._comm = dofs.V.mesh.comm
        index_map = dofs.V.dofmap.index_map
        self._size = index_map.size_global * dofs.V.dofmap.index_map_bs
        self._first = index_map.local_range[0] * dofs.V.dofmap.index_map_bs
        self._owned = dofs.owned

        joining = self._joining_of(dofs)
        patterns = [abs(joining) @ self._to_rows(link, pattern=True) for link in links]
        graph = summed(self._comm, *(B @ B.T for B in patterns))
        self._linked = ReplicatedDofs(dofs.V, np.unique(graph.tocoo().row).astype(np.int64))
        self._joining = joining[self._linked.numbers]
        pairs = self._linked.block_of(graph).tocoo()
        self._group = components(np.array([pairs.row, pairs.col]), len(self._linked))

        rows, columns, values = others.owned_entries(self._owned, self._first)
        slip = csr_array((values, (rows + self._first, columns)), shape=graph.shape)
        self._slip = self._linked.block_of(summed(self._comm, slip))
        self._is_free = self._linked.gathered(~others.replaced) > 0
        self.is_linked = self._linked.mask
        self.mass = dofs.over_duplicates(dofs.sum([_masses(link, dofs) for link in links]))
        # B and Q_l, for the phases that they were last computed with
        self._phases: list[complex] = []
        self._B: list[csr_array] = []
        self._Q = csr_array((0, 0))

    def _joining_of(self, dofs: BoundaryDofs) -> csr_array:
        """Return the sum of the duplicates' rows, in the columns of the dofs on the links."""
        used = np.unique(np.concatenate([link.blocks().rows.ravel() for link in self.links]))
        rows = columns = used
        values = np.ones(len(used))
        if dofs.duplicates is not None:
            to, added, factors = dofs.duplicates.members
            mine = self._comm.allgather((to + self._first, added, factors))
            to, added, factors = map(np.concatenate, zip(*mine, strict=True))
            kept = np.setdiff1d(used, added)
            is_used = np.isin(added, used)
            rows = np.concatenate([kept, to[is_used]])
            columns = np.concatenate([kept, added[is_used]])
            values = np.concatenate([np.ones(len(kept)), factors[is_used]])
        return csr_array((values, (rows, columns)), shape=(self._size,) * 2)

    def _to_rows(self, link: Link, pattern: bool = False) -> csr_array:
        """Return the matrix from this rank's moments of a link to the global rows."""
        rows, values, couples = link.blocks()
        block, i, j = np.nonzero(couples)
        data = np.ones(len(block)) if pattern else values[couples]
        shape = self._size, link.sides.at.size
        return csr_array((data, (rows[block, i], block * values.shape[2] + j)), shape=shape)

    def _projector(self) -> csr_array:
        """Return ``Q_l`` for the present phases. Each group is a dense block, zeros included."""
        with collective(self._comm):
            phases = [link.phase for link in self.links]
        if phases == self._phases:
            return self._Q
        self._B = [self._joining @ self._to_rows(link) for link in self.links]
        products: dict[bool, list[csr_array]] = {False: [], True: []}
        for link, B in zip(self.links, self._B, strict=True):
            products[link.normals is not None].append(B @ B.conj().T)
        nothing = csr_array((len(self._linked),) * 2, dtype=SCALAR)
        matrices = [*(summed(self._comm, nothing, *some) for some in products.values()), self._slip]
        sizes = np.bincount(self._group)[self._group]
        by_group = np.lexsort((self._group, sizes))
        entries = []
        for size, at in groups(sizes[by_group]):
            members = by_group[at].reshape(-1, size)  # (groups, size)
            i, j = (a.ravel() for a in np.broadcast_arrays(members[..., None], members[:, None]))
            whole, normal, slip = (np.reshape(K[i, j], (-1, size, size)) for K in matrices)
            entries.append((_projectors(whole, normal, slip, self._is_free[members]).ravel(), i, j))
        data, i, j = map(np.concatenate, zip(*entries, strict=True))
        self._Q = csr_array((data, (i, j)), shape=nothing.shape)
        self._phases = phases
        return self._Q

    def remove(self, r: Array) -> None:
        """Turn ``r`` into ``(I − Q_l) r`` in place. ``r`` may include the ghosts or omit them."""
        values = self._linked.gathered(r)
        self._linked.write(r, values - self._projector() @ values)

    def owned_entries(self) -> tuple[Array, Array, Array]:
        """Return the owned rows, the global columns and the values of the entries of ``Q_l``."""
        Q = self._projector().tocoo()
        rows = self._linked.numbers[Q.row] - self._first
        mine = (rows >= 0) & (rows < self._owned)
        return rows[mine], self._linked.numbers[Q.col[mine]], Q.data[mine]

    def averaged(self, theta: Array, is_scaled: Array) -> Array:
        """Return θ averaged over the scaled rows of each group, so it commutes with ``Q_l``."""
        counts = self._is_free & (self._linked.gathered(is_scaled) > 0)
        values = self._linked.gathered(theta)
        sums = np.bincount(self._group, np.where(counts, values, 0.0))
        means = sums / np.maximum(np.bincount(self._group, counts), 1)
        theta = theta.copy()
        self._linked.write(theta, np.where(counts, means[self._group], values))
        return theta

    def misfit(
        self, u: fem.Function | None, data: bool, only: Container[AnyCondition] | None
    ) -> Array:
        """Return ``Q_l (c − C u)`` at all dofs, with the arguments of ``Constraints.misfit``."""
        with collective(self._comm):
            counted = [only is None or link.condition in only for link in self.links]
            moments = [
                link.misfit(u if counts else None, data and counts)
                for link, counts in zip(self.links, counted, strict=True)
            ]
        result = self.spread(moments)
        self._linked.write(result, self._projector() @ self._linked.gathered(result))
        return result

    def spread(self, moments: Sequence[Array]) -> Array:
        """Return ``B m`` at all dofs, given this rank's moments of each link."""
        self._projector()  # it updates B
        values = sum(B @ m.ravel() for B, m in zip(self._B, moments, strict=True))
        result = np.zeros(len(self.is_linked), dtype=SCALAR)
        self._linked.write(result, self._comm.allreduce(values))
        return result

    def add_matrix(self, A: MatrixBlock, theta: Array) -> None:
        """Add ``θ Q_l C`` to a matrix, in which the rows of a group have the same entries."""
        scaled = diags_array(self._linked.gathered(theta)) @ self._projector()
        with collective(self._comm):
            for link, B in zip(self.links, self._B, strict=True):
                if link.sides.at.size:
                    _add_rows(A, self._linked.numbers, csr_array(scaled @ B @ self._moments(link)))

    def _moments(self, link: Link) -> csr_array:
        """Return the matrix from the global dofs to this rank's moments. Not collective."""
        numbers = np.arange(link.sides.at.size).reshape(link.sides.at.shape)
        entries = [
            np.broadcast_arrays(moments, numbers[sides, :, slot, None], columns[:, None])
            for sides, slot, columns, moments in link.moments.of_basis()
            if slot in link.slots
        ]
        data, i, j = (np.concatenate([a.ravel() for a in of]) for of in zip(*entries, strict=True))
        return csr_array((data, (i, j)), shape=(numbers.size, self._size))


def _masses(link: Link, dofs: BoundaryDofs) -> tuple[Array, Array]:
    """Return the linked dofs on each side, with ``∫ φ²`` over that side."""
    masses = dofs.masses(link.field, essential_rule(link.field), link.pairing.index)
    return link.sides.at[..., link.slots], masses[..., None]


def _projectors(whole: Array, normal: Array, slip: Array, is_free: Array) -> Array:
    """Return ``Q_l`` for groups of one size. The matrices are ``(groups, size, size)``.

    Args:
        whole: ``B Bᴴ`` of the links of whole components.
        normal: ``B Bᴴ`` of the sliding links.
        slip: The projector of the slip and tangential constraints.
        is_free: Marks the rows that no Dirichlet condition replaces, ``(groups, size)``.
    """
    trace = np.einsum("gii->g", normal).real[:, None, None]
    directions = _onto_range(whole, _ROUND_OFF) + normal / np.maximum(trace, _ROUND_OFF)
    rest = np.eye(whole.shape[1]) * is_free[:, None] - slip
    has_normals = (trace[:, 0] > 0) | slip.any((1, 2))[:, None]
    return _onto_range(rest @ directions @ rest, np.where(has_normals, _DISTINCT, _ROUND_OFF))


def _onto_range(K: Array, least: Array | float) -> Array:
    """Project on the eigenvectors of Hermitian matrices whose values exceed ``least``."""
    values, vectors = np.linalg.eigh(K)
    vectors = vectors * (values > least)[:, None] * K.any(2)[..., None]
    return vectors @ vectors.conj().swapaxes(1, 2)


def _add_rows(A: MatrixBlock, numbers: Array, rows: csr_array) -> None:
    """Add a sparse matrix, whose rows have the given global ``numbers``. Not collective."""
    for length, some in groups(np.diff(rows.indptr)):
        if length:
            at = rows.indptr[some, None] + np.arange(length)
            A.add(numbers[some, None], rows.indices[at], rows.data[at].astype(SCALAR))
