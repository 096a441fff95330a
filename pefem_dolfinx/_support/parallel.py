"""Collective errors and the exchange of small arrays between ranks."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx.common import IndexMap

from .arrays import Array, Number, matches

T = TypeVar("T")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        first = comm.allreduce(comm.rank, MPI.MIN)
        shared = comm.bcast(_portable(error), root=first)
        if first == comm.rank:
            raise
        raise shared from None
    # Match the two collective calls of the failing ranks. comm.size is larger than any rank.
    first = comm.allreduce(comm.size, MPI.MIN)
    if first < comm.size:
        raise comm.bcast(None, root=first)


def _portable(error: Exception) -> Exception:
    """Return a picklable copy of ``error``, or else a ``RuntimeError`` with its message."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, work: Callable[[], T], root: int = 0) -> T:
    """Run ``work`` on one rank, and return its result or raise its error on all ranks."""
    with collective(comm):
        result = work() if comm.rank == root else None
    return comm.bcast(result, root=root)


def anywhere(comm: MPI.Comm, flags: npt.ArrayLike) -> bool:
    """Return whether any flag is set on any rank. Collective."""
    here = bool(np.asarray(flags).any())
    return here if comm.size == 1 else comm.allreduce(here, MPI.LOR)


def total(comm: MPI.Comm, values: Array | complex) -> Number:
    """Return the sum of the values over all ranks. Collective."""
    here = np.sum(values)
    return here if comm.size == 1 else comm.allreduce(here, MPI.SUM)


def distinct(comm: MPI.Comm, values: Array) -> set[int]:
    """Return the set of integers that occur on any rank. Collective."""
    return set().union(*comm.allgather(np.unique(values).tolist()))


def extent(comm: MPI.Comm, x: Array) -> float:
    """Return the diagonal of the bounding box of all ranks' points ``(n, 3)``. Collective."""
    # The lower corner is negated, so that one maximum serves for both.
    bounds = np.array([x.max(0, initial=-np.inf), -x.min(0, initial=np.inf)])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return float(np.linalg.norm(bounds.sum(0)))


def accumulate(index_map: IndexMap, indices: Array, values: Array | complex, bs: int = 1) -> Array:
    """Add up ``values`` at ``indices`` over all ranks. Collective.

    Returns:
        The sums at the owned and ghost indices, with ``bs`` entries for each block of the map.
    """
    dtype = np.result_type(values, np.float64)
    sums = np.zeros((index_map.size_local + index_map.num_ghosts) * bs, dtype)
    # np.add.at is fast only with flat arrays of the right type.
    flat = np.broadcast_to(np.asarray(values, dtype), np.shape(indices)).ravel()
    np.add.at(sums, np.ravel(indices), flat)
    if index_map.comm.size == 1:
        return sums
    vector = la.vector(index_map, bs, dtype)
    vector.array[:] = sums
    sums[:] = sum_ghosts(vector)
    return sums


def averages(index_map: IndexMap, indices: Array, components: Iterable[Array]) -> Array:
    """Average the values of each component at ``indices`` over all ranks. Collective.

    Returns:
        The means, ``(components, owned and ghost indices)``. An index without values gets zero.
    """
    count = np.maximum(accumulate(index_map, indices, 1.0), 1)
    return np.array([accumulate(index_map, indices, values) / count for values in components])


def differing(index_map: IndexMap, indices: Array, labels: Array) -> Array:
    """Mark the indices that occur in rows ``(n, m)`` with different labels ``(n,)``. Collective."""
    values = labels[:, None].astype(np.float64)
    (mean,) = averages(index_map, indices, [values])
    return accumulate(index_map, indices, np.abs(values - mean[indices])) > 0


def sum_ghosts(vector: la.Vector) -> Array:
    """Add ghost entries to their owners, update the ghosts, and return the array. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def rows_sharing_a_key(comm: MPI.Comm, keys: Array, rows: Array) -> Array:
    """Return the rows of other ranks that have a key in common with a row of this rank. Collective.

    Rows meet on the rendezvous rank ``key % comm.size``, so no rank has to gather all of them.

    Args:
        comm: The communicator.
        keys: Integers of shape ``(n, m)``: ``m`` keys for each row.
        rows: This rank's rows, ``(n, width)``.
    """
    if comm.size == 1:
        return rows[:0]
    ranks = range(comm.size)
    # Send a copy of each row to the rendezvous rank of each of its keys.
    key = keys.ravel()
    row = np.repeat(np.arange(len(rows)), keys.shape[1])
    bound_for = [key % comm.size == rank for rank in ranks]
    received = comm.alltoall([(key[chosen], rows[row[chosen]]) for chosen in bound_for])
    met_keys, met_rows = (np.concatenate(parts) for parts in zip(*received, strict=True))
    sender = np.repeat(np.arange(comm.size), [len(their_keys) for their_keys, _ in received])

    # If rows i and j come from different ranks and have the same key, the sender of i gets row j.
    i, j = matches(met_keys, met_keys)
    foreign = sender[i] != sender[j]
    i = i[foreign]
    j = j[foreign]
    replies = [met_rows[np.unique(j[sender[i] == rank])] for rank in ranks]
    return np.unique(np.concatenate(comm.alltoall(replies)), axis=0)
