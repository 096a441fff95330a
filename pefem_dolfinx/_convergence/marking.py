"""Ways to choose cells. All return a mask of the owned cells, and count as collective."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._extension.fields import QuadratureField, fields
from .._extension.points import CellPoints
from .._support import simplex
from .._support.arrays import Array, chunks, flattened
from .._support.cells import owned_nodes
from .._support.parallel import extent, total
from .._support.tags import owned_cells
from .peaks import PeakErrors

_CELLS_AT_ONCE = 8192
_BISECTIONS = 50


def in_doubt(msh: Mesh, peak: PeakErrors, rtol: float) -> Array:
    """Mark the cells that leave a peak in doubt, except those that matter far less than others."""
    largest = msh.comm.allreduce(peak.by_cell.max(initial=0.0), MPI.MAX)
    least = min(max(0.5 * rtol, 0.15 * largest), 0.5 * largest)
    return (peak.by_cell >= least) & (largest > 0)


def at_the_point(msh: Mesh, point: Array, size: float) -> Array:
    """Mark the cells with a midpoint nearer to a point ``(3,)`` than the size of its cell."""
    midpoints = msh.geometry.x[owned_nodes(msh)].mean(1)
    return np.linalg.norm(midpoints - point, axis=1) < 0.8 * size


def within(fine: Mesh, coarse: Mesh, marked: Array) -> Array:
    """Mark the cells of a refined mesh that lie within the marked cells of the coarse one."""
    from scipy.spatial import KDTree  # slow to import

    # The refined mesh may be partitioned differently, so its cells are found by their places.
    gdim = coarse.geometry.dim
    mine = coarse.geometry.x[owned_nodes(coarse)[marked], :gdim]  # (cells, vertices, gdim)
    corners = np.concatenate(coarse.comm.allgather(mine))
    centres = corners.mean(1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(1)
    midpoints = fine.geometry.x[owned_nodes(fine), :gdim].mean(1)
    parent, child = flattened(KDTree(midpoints).query_ball_point(centres, radii))
    edges = (corners[:, 1:] - corners[:, :1])[parent]  # (pairs, tdim, gdim)
    X = np.linalg.solve(edges.swapaxes(1, 2), (midpoints[child] - corners[parent, 0])[..., None])
    is_inside = simplex.barycentric(X[..., 0]).min(1) > 0
    return np.bincount(child[is_inside], minlength=len(midpoints)) > 0


def roughest(msh: Mesh, functions: list[fem.Function], bulk: float, share: float) -> Array:
    """Mark the cells in which the solution is resolved worst.

    Args:
        msh: The mesh.
        functions: The solution.
        bulk: The marked cells have at least this share of the squared indicators.
        share: They are at least this share of all cells.
    """
    squares = np.zeros(len(owned_cells(msh)))
    for u in functions:
        if u.function_space.mesh is msh:
            squares += _tails(u)
    by_bulk = _largest(msh.comm, squares, squares, bulk)
    return by_bulk | _largest(msh.comm, squares, np.ones_like(squares), share)


def _tails(u: fem.Function) -> Array:
    """Return each cell's squared norm of the highest degree in ∇u, over that of ∇u on all cells.

    This is what the next lower degree lacks. It needs no second solution, so it also serves for
    modes, whose signs and order change from one solve to the next.
    """
    msh = u.function_space.mesh
    tdim = msh.topology.dim
    cells = owned_cells(msh)
    length = extent(msh.comm, msh.geometry.x)
    msh.topology.create_entity_permutations()
    squares = np.zeros(len(cells))
    for field in fields(u.ufl_element()):
        if field.real or isinstance(field, QuadratureField) or field.degree == 0:
            continue
        highest = simplex.dimension(tdim, field.degree - 2)
        tail, whole = np.zeros((2, len(cells)))
        for part in chunks(len(cells), _CELLS_AT_ONCE):
            points = CellPoints(msh, cells[part], np.zeros((tdim, len(cells[part]), 0)))
            for c in field.slots:
                gradient = np.array([points.polynomial(u, c, (axis,)) for axis in range(tdim)])
                by_mode = (np.abs(gradient) ** 2).sum(0) * np.abs(points.det)[:, None]
                values = (np.abs(points.polynomial(u, c, ())) ** 2).sum(1) * np.abs(points.det)
                tail[part] += by_mode[:, highest:].sum(1)
                # The values keep the round-off in a constant field from counting.
                whole[part] += by_mode.sum(1) + 1e-8 * values / length**2
        squares += tail / max(total(msh.comm, whole), 1e-300)
    return squares


def _largest(comm: MPI.Comm, values: Array, weights: Array, share: float) -> Array:
    """Mark the fewest of the largest values whose weights are this share of all weights."""
    wanted = share * total(comm, weights)
    levels = np.log(np.maximum(values, 1e-300))
    low = np.log(1e-300)
    high = comm.allreduce(levels.max(initial=low), MPI.MAX) + 1e-6
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if total(comm, weights[levels >= middle]) >= wanted:
            low = middle
        else:
            high = middle
    return levels >= low - 1e-6  # cells that are alike by symmetry are taken together
