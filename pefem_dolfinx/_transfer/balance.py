"""Give all ranks equal numbers of cells again."""

from mpi4py import MPI

from dolfinx import mesh

from .._boundary.record import BoundaryRecord
from .._support.parallel import anywhere
from .contents import contents_of
from .restoring import restored

_UNEVEN = 1.2  # the largest share of cells that is left alone, over the mean share
_FEWEST = 32  # with fewer cells on each rank, no partitioner does much better


def imbalance(msh: mesh.Mesh) -> float:
    """Return the largest number of cells on a rank, over the mean number. Collective."""
    cells = msh.topology.index_map(msh.topology.dim)
    return msh.comm.allreduce(cells.size_local, MPI.MAX) * msh.comm.size / cells.size_global


def rebalanced(record: BoundaryRecord, coarse: mesh.Mesh) -> BoundaryRecord:
    """Partition a refined mesh anew, if refining ``coarse`` has made it uneven. Collective."""
    msh = record.mesh
    comm = coarse.comm
    cells = msh.topology.index_map(msh.topology.dim)
    is_uneven = imbalance(msh) > max(_UNEVEN, (1 + 1e-9) * imbalance(coarse))
    if not is_uneven or cells.size_global < _FEWEST * comm.size:
        return record
    has_ghosts = anywhere(comm, cells.num_ghosts)
    mode = mesh.GhostMode.shared_facet if has_ghosts else mesh.GhostMode.none
    return restored(contents_of(record), comm, mesh.create_cell_partitioner(mode, 2))
