"""A standing order for rows of arrays on other ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from .arrays import Array

_RANK = 2**32


def named(rank: int | Array, index: Array) -> Array:
    """One integer for each item, which all ranks understand."""
    return np.asarray(rank, dtype=np.int64) * _RANK + index


class Fetch:
    """Gets a row for each of some names, from the rank that has it. All methods are collective.

    Attributes:
        wanted: This rank's items that each rank has asked for.
    """

    def __init__(self, comm: MPI.Comm, names: Array) -> None:
        self._comm = comm
        owner, index = np.divmod(names, _RANK)
        self._asked = [owner == rank for rank in range(comm.size)]
        self.wanted = self._exchange([index[asked] for asked in self._asked])
        # The answers come rank by rank. This is where each name's is among them.
        by_owner = np.argsort(owner.ravel(), kind="stable")
        self._arrival = np.argsort(by_owner).reshape(names.shape)

    def __call__(self, rows_of: Callable[[Array], Array]) -> Array:
        """The rows, ``(*names.shape, ...)``. ``rows_of`` gives those of some local items."""
        parts = self._exchange([rows_of(index) for index in self.wanted])
        return np.concatenate(parts)[self._arrival]

    def send(self, rows: Array) -> tuple[Array, Array]:
        """The other way: hand in a row for each name. Returns local items, and a row for each."""
        parts = self._exchange([rows[asked] for asked in self._asked])
        return np.concatenate(self.wanted), np.concatenate(parts)

    def reply(self, rows: Array) -> Array:
        """Answer each row that :meth:`send` has brought. Returns the answer for each name."""
        ends = np.cumsum([len(index) for index in self.wanted])
        return np.concatenate(self._exchange(np.split(rows, ends[:-1])))[self._arrival]

    def _exchange(self, parts: list[Array]) -> list[Array]:
        return parts if self._comm.size == 1 else self._comm.alltoall(parts)


def entry_names(comm: MPI.Comm, index_map: IndexMap, bs: int = 1) -> Array:
    """The name of each owned and ghost entry of an array with blocks of ``bs``. Collective."""
    starts = np.array(comm.allgather(index_map.local_range[0]))
    owners = np.concatenate([np.full(index_map.size_local, comm.rank), index_map.owners])
    blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]) - starts[owners]
    return named(owners[:, None], blocks[:, None] * bs + np.arange(bs)).ravel()
