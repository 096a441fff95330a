"""Array types and small array operations. Vectors have their components on the first axis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
Number = Any
"""A scalar entry of an :data:`Array`. Its type depends on the array's ``dtype``."""

EPS = float(np.finfo(np.float64).eps)


def dot(a: Array, b: Array) -> Array:
    """Return the scalar product over the first axis."""
    return np.einsum("i...,i...->...", a, b)


def norm(a: Array) -> Array:
    """Return the Euclidean norm over the first axis."""
    return np.sqrt(dot(a, a))


def unit(a: Array) -> Array:
    """Return ``a`` scaled to length one. A zero vector stays zero."""
    return a / np.maximum(norm(a), 1e-300)


def cross(a: Array, b: Array) -> Array:
    """Return the cross product over the first axis."""
    return np.stack(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )


def outer(a: Array, b: Array) -> Array:
    """Return the tensor product over the first axis."""
    return a[:, None] * b


def any_perpendicular(a: Array) -> Array:
    """Return an arbitrary unit vector perpendicular to each of the vectors ``(3, n)``."""
    least_aligned_axis = np.eye(3)[:, np.abs(a).argmin(0)]
    return unit(cross(a, least_aligned_axis))


def edge_vectors(vertices: Array) -> Array:
    """Return the vectors from the first vertex of each simplex to its other vertices.

    The vertices have shape ``(gdim, ..., k)``, and the result has shape ``(k − 1, gdim, ...)``.
    """
    return np.moveaxis(vertices[..., 1:] - vertices[..., :1], -1, 0)


def longest_edge(vertices: Array) -> Array:
    """Return the diameters ``(n,)`` of segments ``(gdim, n, 2)`` or triangles ``(gdim, n, 3)``."""
    return norm(vertices - np.roll(vertices, 1, axis=2)).max(1)


def perpendicular(tangents: Array) -> Array:
    """Return the normal ``(gdim, ...)`` to one tangent in the xy-plane, or to two in space.

    The tangents have shape ``(fdim, gdim, ...)``. The norm of the result is the length or the area
    that they span.
    """
    if len(tangents) == 2:
        return cross(tangents[0], tangents[1])
    t = tangents[0]
    return np.stack([t[1], -t[0], *np.zeros_like(t[2:])])


def adjugate(edges: Array) -> Array:
    """Return the dual basis of ``gdim`` vectors ``(gdim, gdim, ...)``, times their determinant."""
    if len(edges) == 2:
        return np.array([perpendicular(edges[1:]), -perpendicular(edges[:1])])
    a, b, c = edges
    return np.array([cross(b, c), cross(c, a), cross(a, b)])


def dual_basis(vectors: Array) -> Array:
    """Return the dual basis of ``gdim`` vectors ``(gdim, gdim, ...)``."""
    scaled = adjugate(vectors)
    return scaled / dot(scaled[0], vectors[0])


def padded(x: Array) -> Array:
    """Copy points ``(gdim, ...)`` into a new array of shape ``(3, n)``, padded with zeros."""
    points = np.zeros((3, x[0].size))
    points[: len(x)] = x.reshape(len(x), -1)
    return points


def chunks(n: int, size: int) -> Iterator[slice]:
    """Split ``range(n)`` into slices of at most ``size`` items. A size below 1 counts as 1."""
    size = max(size, 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def groups(labels: Array) -> Iterator[tuple[int, Array]]:
    """Iterate over the distinct labels, each with the positions at which it occurs."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]), strict=False)


def flattened(lists: Array) -> Array:
    """Flatten lists of integers into pairs ``(2, n)`` of a list's position and an entry."""
    owner = np.repeat(np.arange(len(lists)), np.fromiter(map(len, lists), np.int64))
    return np.array([owner, np.concatenate([[], *lists]).astype(np.int64)])


def matches(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Return all index pairs ``(i, j)`` with ``wanted[i] == keys[j]``, ordered by ``i``."""
    order = np.argsort(keys, kind="stable")
    # Among the sorted keys, those equal to wanted[i] are a run that begins at first[i].
    sorted_keys = keys[order]
    first = np.searchsorted(sorted_keys, wanted, side="left")
    counts = np.searchsorted(sorted_keys, wanted, side="right") - first
    i = np.repeat(np.arange(len(wanted)), counts)
    pairs_before = np.cumsum(counts) - counts
    return i, order[np.arange(len(i)) + np.repeat(first - pairs_before, counts)]


def positions(keys: Array, wanted: Array) -> Array:
    """Return the position of each wanted key in ``keys``, whose entries must be distinct."""
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], wanted)]


def hash_rows(*columns: Array) -> Array:
    """Return a 50-bit hash of each row of the given columns of 64-bit numbers.

    The sum of two hashes is exact in double precision.
    """
    odd = np.uint64(0x9E3779B97F4A7C15)
    mixed = np.ones(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed = (mixed ^ column.view(np.uint64)) * odd
        mixed ^= mixed >> np.uint64(32)
    return ((mixed * odd) >> np.uint64(14)).astype(np.int64)


def components(pairs: Array, count: int) -> Array:
    """Label the connected components of a graph with ``count`` nodes and the edges ``(2, n)``."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    return connected_components(graph, directed=False)[1]


def place(x: Array) -> str:
    """Format the coordinates of a point for a message."""
    x = np.where(np.abs(x) < 1e-12 * np.abs(x).max(initial=0.0), 0.0, x)
    return "(" + ", ".join(f"{value:.6g}" for value in x.ravel()) + ")"
