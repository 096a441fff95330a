"""The facet dofs of an H(curl) or H(div) element, as weighted sums over given points.

These dofs are moments over edges and faces, so interpolation by them commutes with the curl. An L2
projection of the trace does not, and in 3D the curl would lose half an order of convergence.
"""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

from .._support import simplex
from .._support.arrays import Array
from .fields import PiolaField


def moment_table(field: PiolaField, s: Array, w: Array) -> Array:
    """Return the weight of each reference component at each point in each facet dof.

    The result has shape ``(tdim, tdim + 1, points, nodes)``: component, local facet, point and dof.

    Args:
        field: The field.
        s: Points on the reference facet, and on its edges if the field has dofs there.
        w: The weight of each point in the quadrature rule of its facet or edge.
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
        at_points = simplex.modes(lam[inside][:, is_vertex][:, 1:], field.degree)  # (modes, points)
        edges = corners[vertices[1:]] - corners[vertices[0]]
        at = (element.x[dim][entity] - corners[vertices[0]]) @ np.linalg.pinv(edges)
        # Map values at the given points to the values of their L2 projection at the element's own
        # interpolation points.
        projection = simplex.modes(at, field.degree).T @ (at_points * w[inside])
        moments = element.M[dim][entity][..., 0] @ projection  # (dofs, tdim, points)
        mixed = np.einsum("ij,jrq->rqi", _invariant_metric(field, dim), moments)
        table[:, facet, inside[:, None], element.entity_dofs[dim][entity]] = mixed
    return np.take_along_axis(table, field.facet_nodes[None, :, None], axis=3)


def _entities_with_dofs(field: PiolaField) -> Iterator[tuple[int, int, int]]:
    """Yield ``(facet, dimension, entity)`` for each entity with dofs in each facet's closure."""
    closures = basix.cell.sub_entity_connectivity(field.element.cell_type)[field.tdim - 1]
    for facet, closure in enumerate(closures):
        for dim in range(1, field.tdim):
            dofs = field.element.entity_dofs[dim]
            yield from ((facet, dim, entity) for entity in closure[dim] if dofs[entity])


def _invariant_metric(field: PiolaField, dim: int) -> Array:
    """Return ``G`` with ``T G Tᵀ = G`` for each rotation or reflection ``T`` of an entity.

    The diagonal of ``G`` has mean one. After multiplication by ``G``, the moments transform as the
    basis functions do, which is how DOLFINx transforms all rows.
    """
    transformations = field.element.entity_transformations()[simplex.CELL[dim].name]
    reflection = transformations[-1]
    same = np.eye(transformations.shape[1])
    rotations = [same] + [
        np.linalg.matrix_power(T, n) for T in transformations[:-1] for n in (1, 2)
    ]
    G = sum(T @ T.T + T @ reflection @ (T @ reflection).T for T in rotations)
    return G / np.diagonal(G).mean()
