"""The shortest vector δ that meets a few linear constraints, for many vertices at once.

At the solution of such a quadratic programme, at most ``gdim`` independent constraints are active,
and δ is the shortest vector that meets them with equality. So trying every small set of constraints
gives the exact solution. The same candidates include the shortest vector within any set of planes.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, adjugate, chunks, cross, dot, groups, norm, unit

_ROUND_OFF = 1e-10  # normals that differ by less are parallel; a smaller relative violation is none
_FIRST_TRIED = 10  # of more constraints than these, the others are added only when violated
_NUMBERS_AT_ONCE = 2**20
# A direction that no mesh is aligned with. It decides between mirror images, so that round-off,
# and hence the partition, does not.
_TIE_BREAK = 1e-9 * np.array([1.0, 1 / np.pi, 1 / np.pi**2])


class HalfSpaces(NamedTuple):
    """Constraints on the moves of vertices. The last axes run over the constraints.

    Attributes:
        n: A unit normal, ``(gdim, ...)``.
        depth: The constraint is ``−δ·n ≥ depth``. With a depth of −∞, it always holds.
        worth: The gain if ``δ·n = 0``, so that the vertex stays in its plane.
    """

    n: Array
    depth: Array
    worth: Array

    def only(self, *chosen: Array | slice) -> "HalfSpaces":
        """Index the last axes."""
        return HalfSpaces(*(values[(..., *chosen)] for values in self))


def best_moves(vertex: Array, constraints: HalfSpaces, slide: Array) -> Array:
    """Return each vertex's move ``(gdim, vertices)``, which is NaN if its constraints conflict.

    The move is the shortest of those that gain the most worth. To gain any, it may be as long as
    the vertex's ``slide``, or else it is the shortest of all.

    Args:
        vertex: The vertex of each constraint.
        constraints: The constraints, in any order.
        slide: A length for each vertex.
    """
    order = np.lexsort((-constraints.depth, -constraints.worth, vertex))
    counts = np.bincount(vertex, minlength=len(slide))
    first = np.cumsum(counts) - counts
    moves = np.zeros((len(constraints.n), len(slide)))
    has_to_move = np.unique(vertex[constraints.depth > 0])
    for count, part in groups(counts[has_to_move]):
        alike = has_to_move[part]
        rows = order[first[alike, None] + np.arange(count)]  # (vertices, constraints)
        for tried in range(min(count, _FIRST_TRIED), count + 1):
            moves[:, alike] = found = _best(constraints.only(rows[:, :tried]), slide[alike])
            excess = _excess(constraints.only(rows[:, tried:]), found[..., None])[:, 0]
            again = np.flatnonzero((excess > 0).any(1))
            if not len(again):
                break
            worst = tried + excess[again].argmax(1)
            rows[again, tried], rows[again, worst] = rows[again, worst], rows[again, tried]
            rows = rows[again]
            alike = alike[again]
    return moves


def _best(constraints: HalfSpaces, slide: Array) -> Array:
    """Compute :func:`best_moves` for constraints of shape ``(vertices, constraints)``."""
    gdim, vertices, count = constraints.n.shape
    sets = _subsets(count, gdim)
    moves = np.empty((gdim, vertices))
    for part in chunks(vertices, _NUMBERS_AT_ONCE // (count * sum(map(len, sets)))):
        some = constraints.only(part, slice(None))
        candidates = np.concatenate([_on_all(some.only(active)) for active in sets], axis=2)
        length = norm(candidates)  # (vertices, candidates)
        feasible = (_excess(some, candidates) <= 0).all(2)
        in_plane = np.abs(_along_normals(some, candidates)) <= _ROUND_OFF * length[..., None]
        gain = (in_plane * some.worth[:, None]).sum(2) * (length <= slide[part, None])
        gain = np.where(feasible, gain, -1)
        cost = length + np.tensordot(_TIE_BREAK[:gdim], candidates, 1)
        best = np.where(gain == gain.max(1, keepdims=True), np.nan_to_num(cost), np.inf).argmin(1)
        chosen = candidates[:, np.arange(len(best)), best]
        moves[:, part] = np.where(feasible.any(1), chosen, np.nan)
    return moves


@cache
def _subsets(count: int, gdim: int) -> list[Array]:
    """Return, for each size up to ``gdim``, all sets of that many constraints, ``(sets, size)``."""
    sizes = range(1, min(count, gdim) + 1)
    return [np.array(list(combinations(range(count), size))) for size in sizes]


def _on_all(active: HalfSpaces) -> Array:
    """Return the shortest δ that meets all constraints of the last axis with equality.

    It is NaN if their normals are dependent.
    """
    normals = list(np.moveaxis(active.n, -1, 0))  # each (gdim, vertices, sets)
    depths = np.moveaxis(np.where(np.isinf(active.depth), 0, active.depth), -1, 0)
    if len(normals) == 1:
        return -depths[0] * normals[0]
    if len(normals) < len(active.n):  # δ has no part along the line in which two planes meet
        normals.append(unit(cross(*normals)))
    dual = adjugate(np.array(normals))
    determinant = dot(dual[0], normals[0])
    scaled = np.einsum("jxvs,jvs->xvs", dual[: len(depths)], depths)
    return -scaled / np.where(np.abs(determinant) > _ROUND_OFF, determinant, np.nan)


def _along_normals(constraints: HalfSpaces, moves: Array) -> Array:
    """Return δ·n ``(vertices, moves, constraints)`` for moves ``(gdim, vertices, moves)``."""
    return moves.transpose(1, 2, 0) @ constraints.n.transpose(1, 0, 2)


def _excess(constraints: HalfSpaces, moves: Array) -> Array:
    """Return the violations beyond round-off, in the shape of :func:`_along_normals`."""
    tolerance = _ROUND_OFF * norm(moves)[..., None]
    return _along_normals(constraints, moves) + constraints.depth[:, None] - tolerance
