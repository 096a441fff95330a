"""Free parallel PETSc objects at points of the program that all ranks reach.

Destroying a parallel object is collective, but Python may garbage collect it on one rank long
before another. So petsc4py only queues the object on its communicator, where it stays until
``PETSc.garbage_cleanup`` is called.
"""

import weakref

from mpi4py import MPI
from petsc4py import PETSc

_watched: list[tuple[weakref.ref[object], PETSc.Comm]] = []


def watch(owner: object, item: PETSc.Object) -> None:
    """Make :func:`free_dropped` clean up the communicator of ``item`` until ``owner`` is gone."""
    if item.comm.size > 1:
        _watched.append((weakref.ref(owner), item.comm.duplicate()))


def free_dropped(comm: MPI.Comm) -> None:
    """Destroy the queued PETSc objects of earlier problems on the same ranks. Collective."""
    same = (MPI.IDENT, MPI.CONGRUENT)
    mine = [entry for entry in _watched if entry[1].tompi4py().Compare(comm) in same]
    alive_by_rank = comm.allgather([owner() is not None for owner, _ in mine])
    for entry, *alive in zip(mine, *alive_by_rank, strict=True):
        _, petsc_comm = entry
        PETSc.garbage_cleanup(petsc_comm)
        if not any(alive):
            _watched[:] = [other for other in _watched if other is not entry]
            petsc_comm.destroy()
