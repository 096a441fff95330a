"""A reusable communication pattern that reads rows of arrays from other ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from .arrays import Array

_RANK = 2**32


def named(rank: int | Array, index: Array) -> Array:
    """Encode a rank and a local index as one integer, the item's *name* on all ranks."""
    return np.asarray(rank, dtype=np.int64) * _RANK + index


class Fetch:
    """Fetches one row of data for each of a fixed array of items, from the ranks that own them.

    The items are identified by the integers from :func:`named`. The constructor and all methods are
    collective.

    Attributes:
        wanted: For each rank, the local indices of the items that it requests from this rank.
    """

    def __init__(self, comm: MPI.Comm, names: Array) -> None:
        self._comm = comm
        owner, index = np.divmod(names, _RANK)
        self._asked = [owner == rank for rank in range(comm.size)]
        self.wanted = self._exchange([index[asked] for asked in self._asked])
        # The received rows are ordered by owner. _arrival gives the position of each name's row.
        by_owner = np.argsort(owner.ravel(), kind="stable")
        self._arrival = np.argsort(by_owner).reshape(names.shape)

    def __call__(self, rows_of: Callable[[Array], Array]) -> Array:
        """Return the row of each named item, ``(*names.shape, ...)``.

        ``rows_of`` maps the local indices of items that this rank owns to their rows.
        """
        parts = self._exchange([rows_of(index) for index in self.wanted])
        return np.concatenate(parts)[self._arrival]

    def send(self, rows: Array) -> tuple[Array, Array]:
        """Send one row for each name to the item's owner, which is the reverse of a fetch.

        Returns:
            The local indices of the items for which this rank received a row, and those rows.
        """
        parts = self._exchange([rows[asked] for asked in self._asked])
        return np.concatenate(self.wanted), np.concatenate(parts)

    def reply(self, rows: Array) -> Array:
        """Send back a row for each row received by :meth:`send`. Return the reply for each name."""
        ends = np.cumsum([len(index) for index in self.wanted])
        return np.concatenate(self._exchange(np.split(rows, ends[:-1])))[self._arrival]

    def _exchange(self, parts: list[Array]) -> list[Array]:
        return parts if self._comm.size == 1 else self._comm.alltoall(parts)


def names_of(comm: MPI.Comm, owned: int, numbers: Array) -> Array:
    """Return the names of items with global ``numbers``, of which this rank owns ``owned``.

    Collective. The ranks must own consecutive ranges.
    """
    starts = np.cumsum([0, *comm.allgather(owned)])
    owners = np.searchsorted(starts, numbers, side="right") - 1
    return named(owners, numbers - starts[owners])


def entry_names(comm: MPI.Comm, index_map: IndexMap, bs: int = 1) -> Array:
    """Return the name of each owned and ghost entry of a block-size ``bs`` array. Collective."""
    starts = np.array(comm.allgather(index_map.local_range[0]))
    owners = np.concatenate([np.full(index_map.size_local, comm.rank), index_map.owners])
    blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]) - starts[owners]
    return named(owners[:, None], blocks[:, None] * bs + np.arange(bs)).ravel()


def assign(comm: MPI.Comm, index_map: IndexMap, array: Array, indices: Array, rows: Array) -> None:
    """Set ``array[indices] = rows`` on all ranks that have those indices. Collective.

    ``array`` has a row for each owned and ghost index. Unlike a mean, this has no round-off.
    """
    names = entry_names(comm, index_map)
    owned, values = Fetch(comm, names[indices]).send(rows)
    array[owned] = values
    ghosts = slice(index_map.size_local, None)
    array[ghosts] = Fetch(comm, names[ghosts])(array.__getitem__)
