"""The dofs of an H(curl) or H(div) element on a facet, as sums over points of our own.

They are moments over edges and faces, and commute with the curl. An L2 projection on the trace does
not, and would cost the curl half an order in 3D.
"""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

from .._support import simplex
from .._support.arrays import Array
from .fields import PiolaField


def moment_table(field: PiolaField, s: Array, w: Array) -> Array:
    """The weight of each reference component at each point: ``(tdim, tdim + 1, points, nodes)``.

    Args:
        field: The field.
        s: Points on the reference facet, and on its edges if the field has dofs there.
        w: Their weights in the rule of the facet or of the edge.
    """
    return _moment_table(field, s.tobytes(), w.tobytes())


@cache
def _moment_table(field: PiolaField, points: bytes, weights: bytes) -> Array:
    element = field.element
    tdim = field.tdim
    w = np.frombuffer(weights)
    lam = simplex.barycentric(np.frombuffer(points).reshape(-1, tdim - 1))
    corners = simplex.vertices(tdim)
    topology = basix.topology(element.cell_type)
    table = np.zeros((tdim, tdim + 1, len(w), element.dim))
    for facet, dim, entity in _entities_with_dofs(field):
        vertices = topology[dim][entity]
        is_vertex = np.isin(simplex.facet_vertices(tdim)[facet], vertices)
        inside = np.flatnonzero(((lam > 1e-12) == is_vertex).all(1))
        ours = simplex.modes(lam[inside][:, is_vertex][:, 1:], field.degree)  # (modes, points)
        edges = corners[vertices[1:]] - corners[vertices[0]]
        at = (element.x[dim][entity] - corners[vertices[0]]) @ np.linalg.pinv(edges)
        # From values at our points, those of their L2 projection at the element's own.
        projection = simplex.modes(at, field.degree).T @ (ours * w[inside])
        moments = element.M[dim][entity][..., 0] @ projection  # (dofs, tdim, points)
        mixed = np.einsum("ij,jrq->rqi", _invariant_metric(field, dim), moments)
        table[:, facet, inside[:, None], element.entity_dofs[dim][entity]] = mixed
    return np.take_along_axis(table, field.facet_nodes[None, :, None], axis=3)


def _entities_with_dofs(field: PiolaField) -> Iterator[tuple[int, int, int]]:
    """Each facet, with the dimension and the number of those in its closure."""
    closures = basix.cell.sub_entity_connectivity(field.element.cell_type)[field.tdim - 1]
    for facet, closure in enumerate(closures):
        for dim in range(1, field.tdim):
            dofs = field.element.entity_dofs[dim]
            yield from ((facet, dim, entity) for entity in closure[dim] if dofs[entity])


def _invariant_metric(field: PiolaField, dim: int) -> Array:
    """``G`` with ``T G Tᵀ = G`` for each way to turn an entity, and a diagonal near one.

    With it, moments turn as the basis functions do, which is how DOLFINx turns all rows.
    """
    transformations = field.element.entity_transformations()[simplex.CELL[dim].name]
    reflection = transformations[-1]
    same = np.eye(transformations.shape[1])
    rotations = [same] + [
        np.linalg.matrix_power(T, n) for T in transformations[:-1] for n in (1, 2)
    ]
    G = sum(T @ T.T + T @ reflection @ (T @ reflection).T for T in rotations)
    return G / np.diagonal(G).mean()
