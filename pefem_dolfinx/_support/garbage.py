"""Free parallel PETSc objects at points that all ranks reach.

Destroying one is collective, and Python may drop it on one rank long before another. So petsc4py
only files it under its communicator, where it stays until someone asks.
"""

import weakref

from mpi4py import MPI
from petsc4py import PETSc

_watched: list[tuple[weakref.ref[object], PETSc.Comm]] = []


def watch(owner: object, item: PETSc.Object) -> None:
    """Have :func:`free_dropped` visit the communicator of ``item`` until ``owner`` is gone."""
    if item.comm.size > 1:
        _watched.append((weakref.ref(owner), item.comm.duplicate()))


def free_dropped(comm: MPI.Comm) -> None:
    """Free what earlier problems on the same ranks have left behind. Collective."""
    same = (MPI.IDENT, MPI.CONGRUENT)
    mine = [entry for entry in _watched if entry[1].tompi4py().Compare(comm) in same]
    alive_by_rank = comm.allgather([owner() is not None for owner, _ in mine])
    for entry, *alive in zip(mine, *alive_by_rank, strict=True):
        _, petsc_comm = entry
        PETSc.garbage_cleanup(petsc_comm)
        if not any(alive):
            _watched[:] = [other for other in _watched if other is not entry]
            petsc_comm.destroy()
