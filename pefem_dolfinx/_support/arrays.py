"""Array types and small array operations. Vectors have their components on the first axis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]

EPS = float(np.finfo(np.float64).eps)


def dot(a: Array, b: Array) -> Array:
    """Scalar product over the first axis."""
    return np.einsum("i...,i...->...", a, b)


def norm(a: Array) -> Array:
    """Length over the first axis."""
    return np.sqrt(dot(a, a))


def unit(a: Array) -> Array:
    """``a`` scaled to length one. A zero vector stays zero."""
    return a / np.maximum(norm(a), 1e-300)


def cross(a: Array, b: Array) -> Array:
    """Vector product over the first axis."""
    return np.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def perpendicular(tangents: Array) -> Array:
    """The normal to one tangent in 2D or two in 3D, as long as the measure that they span."""
    if len(tangents) == 2:
        return cross(tangents[0], tangents[1])
    t = tangents[0]
    return np.stack([t[1], -t[0], *np.zeros_like(t[2:])])


def adjugate(edges: Array) -> Array:
    """The dual basis of ``gdim`` vectors ``(gdim, gdim, ...)``, times their determinant."""
    if len(edges) == 2:
        return np.array([perpendicular(edges[1:]), -perpendicular(edges[:1])])
    return np.array([cross(edges[i - 2], edges[i - 1]) for i in range(3)])


def padded(x: Array) -> Array:
    """Points of shape ``(gdim, ...)`` as a new array of shape ``(3, n)``."""
    points = np.zeros((3, x[0].size))
    points[: len(x)] = x.reshape(len(x), -1)
    return points


def chunks(n: int, size: int) -> Iterator[slice]:
    """Slices of at most ``size`` items, and at least one, that cover ``range(n)``."""
    size = max(size, 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def groups(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct label, with the positions that hold it."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]), strict=False)


def matches(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """All pairs ``(i, j)`` with ``wanted[i] == keys[j]``, ordered by ``i``."""
    order = np.argsort(keys, kind="stable")
    first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))  # type: ignore[call-overload]
    counts = last - first
    i = np.repeat(np.arange(len(wanted)), counts)
    return i, order[np.arange(len(i)) + np.repeat(first - (np.cumsum(counts) - counts), counts)]


def place(x: Array) -> str:
    """A point, written for a message."""
    x = np.where(np.abs(x) < 1e-12 * np.abs(x).max(initial=0.0), 0.0, x)
    return "(" + ", ".join(f"{value:.6g}" for value in x.ravel()) + ")"
