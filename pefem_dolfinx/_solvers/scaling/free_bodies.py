"""The rigid motions and constants that joints may leave free. All functions are collective.

A sector can spin about its axis but not tilt, and a pin can turn in its bore. So the free motions
are combinations of those of all *bodies*, which are the sets of regions that are welded together.
"""

from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._assembly.algebra.layout import cell_dofs
from ..._assembly.conditions.constraints import Constraints
from ..._assembly.system import System
from ..._boundary.facets import tag_values
from ..._extension.fields import Field, fields
from ..._extension.rigid import can_move_rigidly, leaf_spaces, rigid_motions
from ..._support.arrays import Array, components
from ..._support.tags import owned_cells
from .components import owned_dofs
from .scales import random_probe

Product = Callable[[Array], Array]
"""Multiplies the owned entries of a vector by the matrix, with balanced rows."""

_SMALL = 1e-6  # a combination whose product is this much below a rough vector's is worth a test
_BUCKETS = 50  # for each candidate, the rows of the sketch that stands for their products


def free_motions(system: System, times: Product) -> Iterator[Array]:
    """Yield the motions of the bodies, in one field each, whose products are nearly zero."""
    for rows, offset in zip(system.rows, system.layout.offsets, strict=False):
        for field, V in zip(fields(rows.V.ufl_element()), leaf_spaces(rows.V), strict=True):
            if is_movable(field):
                owned = slice(offset, offset + rows.dofs.owned)
                motions = _of_one_body(rows, field, V)
                padded = np.zeros((len(motions), system.layout.offsets[-1]))
                padded[:, owned] = motions
                body = np.full(padded.shape[1], -1)
                body[owned] = _bodies(rows, field)
                yield from nearly_null(system.comm, padded, times, body)


def is_movable(field: Field) -> bool:
    """Return whether :func:`free_motions` covers a field, as it does continuous Lagrange fields."""
    return type(field) is Field and field.facet_nodes.size > 0


def nearly_null(
    comm: MPI.Comm, vectors: Array, times: Product, body: Array | None = None
) -> Iterator[Array]:
    """Yield a basis for those combinations of some vectors whose products are nearly zero.

    Args:
        comm: The communicator.
        vectors: Independent vectors, ``(vectors, owned dofs)``.
        times: The matrix.
        body: If given, each dof's body, counted from zero. Each has its own copy of the vectors.
    """
    body = np.zeros(vectors.shape[1], dtype=np.int64) if body is None else body
    count = comm.allreduce(int(body.max(initial=0)), MPI.MAX) + 1
    vectors = vectors.astype(np.result_type(vectors, np.float64))
    for one in (body == i for i in range(count)):
        for _ in range(2):  # orthonormal within each body
            gram = comm.allreduce(vectors[:, one] @ vectors[:, one].conj().T)
            vectors[:, one] = np.linalg.solve(np.linalg.cholesky(gram), vectors[:, one])

    # Random sums of their entries keep the norms of all combinations of the products.
    size = _BUCKETS * count * len(vectors)
    random = np.random.default_rng(comm.rank)
    bucket = random.integers(size, size=len(body))
    signs = random.choice([-1.0, 1.0], len(body))

    def sketch(x: Array) -> Array:
        product = signs * times(x)
        sums = np.zeros(size, dtype=product.dtype)
        np.add.at(sums, bucket, product)
        return comm.allreduce(sums)

    columns = [sketch(vector * (body == i)) for i in range(count) for vector in vectors]
    probe = vectors.sum(0) * random_probe(len(body))
    rough = np.linalg.norm(sketch(probe)) / np.sqrt(count * len(vectors))
    _, sizes, rows = comm.bcast(np.linalg.svd(np.transpose(columns), full_matrices=False))
    for weights in rows[sizes < _SMALL * rough].conj():
        yield np.einsum("dv,vd->d", weights.reshape(count, -1)[body], vectors)


def _of_one_body(rows: Constraints, field: Field, V: fem.FunctionSpace) -> Sequence[Array]:
    """Return the owned entries of a field's rigid motions, or else of its constants."""
    if can_move_rigidly(V):
        return list(rigid_motions(V))
    at = (owned_dofs(rows.V, field, slot) for slot in range(field.width))
    return [np.isin(np.arange(rows.dofs.owned), dofs) for dofs in at]


def _bodies(rows: Constraints, field: Field) -> Array:
    """Number the bodies of a field from zero, and return that of each owned dof."""
    msh = rows.V.mesh
    tags = rows.boundary.markings.cell_tags
    unbonded = [
        joint.sides(rows.boundary) for joint in rows.unbonded if field in joint.by_field(rows.V)
    ]
    if tags is None or not unbonded:
        return np.zeros(rows.dofs.owned, dtype=np.int64)
    cells = owned_cells(msh)
    regions = np.unique(np.concatenate(msh.comm.allgather(np.unique(tag_values(tags, cells)))))
    region = np.searchsorted(regions, tag_values(tags, cells))
    # Two regions are connected if they share a dof, or a facet that is still welded.
    at = cell_dofs(rows.V)[cells, field.offset : field.offset + field.element.dim * field.width]
    of_dof = np.zeros(rows.dofs.size, dtype=np.int64)
    of_dof[at] = region[:, None]
    owned = np.arange(rows.dofs.owned)
    of_dof = rows.dofs.sum([(owned, of_dof[owned])]).astype(np.int64)
    pairs = [np.broadcast_arrays(region[:, None], of_dof[at])]
    interface = rows.boundary.interface
    assert interface is not None
    of_sides = region[interface.facets.cells[interface.index]]
    is_welded = ~np.any(unbonded, axis=0)[interface.index]
    pairs.append((of_sides[is_welded], interface.across(of_sides)[is_welded]))
    keys = np.unique(np.concatenate([(a * len(regions) + b).ravel() for a, b in pairs]))
    edges = np.divmod(np.concatenate(msh.comm.allgather(keys)), len(regions))
    return components(np.array(edges), len(regions))[of_dof[owned]]
