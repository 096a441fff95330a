"""Decide from the angles between interior facets whether they approximate a curved surface.

Along a curved surface, each facet turns by a small angle from the previous one. A polygon has flat
stretches between its corners. The staircase around cells that were marked by their midpoints turns
in alternating directions. Each rank examines its own facets and two rings of neighbours.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..._support import simplex
from ..._support.arrays import Array, dot, edge_vectors, norm, perpendicular, unit
from ..._support.parallel import anywhere, rows_sharing_a_key
from ..._support.tags import entities_of_cells
from ..facets import shared_tag_values
from ..mapping.maps import ProjectedMap
from ..record import BoundaryRecord
from ..recovery.recovered import Recovered
from .interior import Labelled

_UNKNOWN = -(2**31)  # no face has this label
# A smaller turn, in radians, counts as flat. It is the turn of 3000 edges around a circle, and the
# noise of rounded coordinates.
_FLAT = 2e-3
# A larger turn is a corner. Seven edges around a circle turn by 51°, and a hexagon by 60°.
_CORNER = np.radians(55)
_STEP = np.radians(25)  # triangles on a smooth surface turn both ways, but by less than this
_ALIKE = 2.5  # the ratio up to which neighbouring turns or curvatures belong to one curve
_EQUAL = 1 + 1e-5  # the ratio up to which curvatures or lengths are equal, as on one circle
_WEIGHT = {2: 2, 3: 4}  # by dimension, the weight of a rough facet against a smooth one


class _Creases(NamedTuple):
    """The angles between facets at their common ridges. Ridge ``i`` is opposite vertex ``i``.

    All arrays end in the axes ``(facets, tdim)``.

    Attributes:
        vertices: The coordinates of the vertices.
        nodes: An index for each vertex. A vertex has a different index in each surface.
        across: The flat position of the same ridge in the neighbouring facet. On the rim of a
            surface, it is the ridge's own position.
        turn: The angle to the neighbouring facet. It is positive towards this facet's normal, and
            zero on a rim.
    """

    vertices: Array
    nodes: Array
    across: Array
    turn: Array

    @property
    def moderate(self) -> Array:
        """A mask of the ridges that are neither flat nor corners."""
        return (np.abs(self.turn) > _FLAT) & (np.abs(self.turn) < _CORNER)

    def of_neighbours(self, values: Array) -> Array:
        """Given a value for each facet, return the value of the neighbour across each ridge."""
        return values[self.across // self.across.shape[1]]


class _Evidence(NamedTuple):
    """Masks that classify the facets.

    Attributes:
        certain: The facets that are curved, whatever the rest of their surface is like.
        smooth: The facets that look curved.
        rough: The facets that suggest a staircase or a polyhedron.
    """

    certain: Array
    smooth: Array
    rough: Array


def curved_place(
    record: BoundaryRecord, cells: Array, local: Array, surface: Array
) -> Array | None:
    """Return a point where the given interior facets are visibly curved, or ``None``. Collective.

    Facets that the boundary knows to be flat are ignored.

    Args:
        record: The boundary.
        cells: One cell of each facet. Each facet must be listed once, on one rank.
        local: The facet's local index in that cell.
        surface: The surface of each facet, as an integer below 2⁵² that all ranks agree on. Each
            surface is classified as a whole.
    """
    comm = record.mesh.comm
    if not anywhere(comm, len(cells)):
        return None
    flat, has_shape = _known(record, cells, local)
    mine = (values[~flat] for values in (cells, local, surface, has_shape))
    surface, has_shape, nodes, vertices = _with_neighbours(record.mesh, *mine)
    owned = np.count_nonzero(~flat)
    creases = _creases(surface, nodes, vertices)
    certain, smooth, rough = (_on_curves if len(vertices) == 2 else _on_surfaces)(creases)
    # A shape may be a plane, so a facet with a shape is curved only if it also turns.
    certain |= has_shape & (creases.of_neighbours(has_shape) & (np.abs(creases.turn) > 1e-6)).any(1)
    against = _WEIGHT[len(vertices)] * rough[:owned]
    prevails = _smoothness_prevails(comm, surface[:owned], smooth[:owned], against)
    curved = np.flatnonzero(certain[:owned] | (smooth[:owned] & prevails))
    return _last_point(comm, vertices[:, curved].reshape(len(vertices), -1))


def _known(record: BoundaryRecord, cells: Array, local: Array) -> tuple[Array, Array]:
    """Return masks of the facets known to be flat, and known to lie on a shape. Collective."""
    whole, parent = record.origin
    match whole.markings.interior:
        case Labelled(labels=tags, faces=faces) if tags is not None:
            pass
        case Recovered(decided=tags) if tags is not None:
            faces = None
        case _:
            return np.zeros(len(cells), dtype=bool), np.zeros(len(cells), dtype=bool)
    assert isinstance(whole.eta, ProjectedMap)
    facets = entities_of_cells(whole.mesh, whole.mesh.topology.dim - 1)[parent[cells], local]
    labels = shared_tag_values(whole.mesh, tags, facets, _UNKNOWN)
    has_shape = (faces or whole.eta.faces).curved(labels)
    return (labels != _UNKNOWN) & ~has_shape, has_shape


def _with_neighbours(
    msh: Mesh, cells: Array, local: Array, surface: Array, has_shape: Array
) -> tuple[Array, Array, Array, Array]:
    """Append two rings of neighbouring facets from other ranks to this rank's. Collective.

    Returns:
        ``surface`` and ``has_shape`` for all these facets, the global indices ``(facets, tdim)`` of
        their vertices, and the coordinates ``(gdim, facets, tdim)``.
    """
    comm = msh.comm
    tdim = msh.topology.dim
    count = len(cells)
    corners = simplex.facet_vertices(tdim)[local]
    nodes = msh.geometry.dofmaps[0][cells[:, None], corners]
    numbers = msh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    x = msh.geometry.x[nodes, :tdim].reshape(count, tdim * tdim)
    # Each facet is sent as one row of numbers: rank, surface, has_shape, nodes, coordinates.
    about = np.full(count, comm.rank), surface, has_shape
    rows = mine = np.column_stack([*about, numbers, x])
    for _ in range(2):
        theirs = rows_sharing_a_key(comm, rows[:, 3 : 3 + tdim].astype(np.int64), rows)
        rows = np.vstack([mine, theirs[theirs[:, 0] != comm.rank]])
    vertices = rows[:, 3 + tdim :].reshape(-1, tdim, tdim).transpose(2, 0, 1)
    return rows[:, 1], rows[:, 2] > 0, rows[:, 3 : 3 + tdim].astype(np.int64), vertices


def _creases(surface: Array, nodes: Array, vertices: Array) -> _Creases:
    """Compute the turn at each ridge where exactly two facets of the same surface meet."""
    tdim = len(vertices)
    nodes = _compact(_compact(surface)[:, None] * nodes.size + _compact(nodes))
    ends = simplex.facet_vertices(2) if tdim == 3 else np.array([[1, 1], [0, 0]])  # (ridges, 2)
    a = nodes[:, ends[:, 0]]
    b = nodes[:, ends[:, 1]]
    ridge = _compact(np.minimum(a, b) * nodes.size + np.maximum(a, b))
    own = np.arange(ridge.size).reshape(ridge.shape)
    both = np.bincount(ridge.ravel(), own.ravel()).astype(np.int64)[ridge]
    across = np.where(np.bincount(ridge.ravel())[ridge] == 2, both - own, own)

    # The conormal is perpendicular to a ridge, and points into the ridge's facet.
    start = vertices[..., ends[:, 0]]
    along = unit(vertices[..., ends[:, 1]] - start)
    conormal = vertices - start
    conormal = unit(conormal - dot(conormal, along) * along)
    next_conormal = conormal.reshape(tdim, -1)[:, across]
    normal = unit(perpendicular(edge_vectors(vertices)))[..., None]
    turn = np.arctan2(dot(next_conormal, normal), -dot(next_conormal, conormal))
    return _Creases(vertices, nodes, across, np.where(across == own, 0.0, turn))


def _on_curves(creases: _Creases) -> _Evidence:
    """Classify segments in 2D. An arc has similar turns at three consecutive vertices."""
    vertices = creases.vertices
    turn = creases.turn
    length = norm(vertices[..., 1] - vertices[..., 0])
    # The curvature is that of the circle through a vertex and its two neighbours.
    chord = norm(vertices.reshape(2, -1)[:, creases.across] - vertices)
    curvature = 2 * np.sin(turn) / np.maximum(chord, 1e-300)
    moderate = creases.moderate.all(1)
    arc = moderate & (_ends_alike(turn, _ALIKE) | _ends_alike(curvature, _ALIKE))
    circular = moderate & _ends_alike(curvature, _EQUAL)
    even = _alike(length[:, None], creases.of_neighbours(length), _EQUAL).all(1)
    # On a grid, a staircase can run along an octagon whose vertices are on a circle.
    fine = np.abs(turn).max(1) < np.radians(30)
    return _Evidence(
        certain=circular & (even | (fine & creases.of_neighbours(circular).all(1))),
        smooth=arc,
        rough=_turns_both_ways(creases, _FLAT),
    )


def _on_surfaces(creases: _Creases) -> _Evidence:
    """Classify triangles in 3D. Unlike a flat face, a curved one turns a little at every vertex."""
    moderate = creases.moderate
    nodes = creases.nodes
    on_a_moderate_ridge = moderate.sum(1, keepdims=True) > moderate
    bent = (np.bincount(nodes.ravel(), on_a_moderate_ridge.ravel()) > 0)[nodes].all(1)
    rough = _turns_both_ways(creases, _STEP) | ((np.abs(creases.turn) > _CORNER).sum(1) > 1)
    return _Evidence(
        certain=np.zeros(len(nodes), dtype=bool),
        smooth=bent & ~rough & (moderate & creases.of_neighbours(bent)).any(1),
        rough=rough,
    )


def _smoothness_prevails(comm: MPI.Comm, surface: Array, smooth: Array, rough: Array) -> Array:
    """Return whether smooth facets outweigh rough ones in each facet's surface. Collective."""
    names, position = np.unique(surface, return_inverse=True)
    mine = [names, *(np.bincount(position, mask, len(names)) for mask in (smooth, rough))]
    all_names, *counts = np.hstack(comm.allgather(np.array(mine)))
    names, position = np.unique(all_names, return_inverse=True)
    smooth, rough = (np.bincount(position, count) for count in counts)
    # Among many staircases, a short one can look smooth by chance, so require a minimum count.
    beyond_chance = smooth >= np.clip(rough.sum() / 2, 4, 24)
    return (beyond_chance & (smooth > rough))[np.searchsorted(names, surface)]


def _turns_both_ways(creases: _Creases, angle: float) -> Array:
    return (creases.turn > angle).any(1) & (creases.turn < -angle).any(1)


def _alike(a: Array, b: Array, ratio: float) -> Array:
    """Return where ``a`` and ``b`` have the same sign and are within a factor ``ratio``."""
    return (a * b > 0) & (np.abs(a) < ratio * np.abs(b)) & (np.abs(b) < ratio * np.abs(a))


def _ends_alike(values: Array, ratio: float) -> Array:
    return _alike(values[:, 0], values[:, 1], ratio)


def _compact(keys: Array) -> Array:
    """Renumber the keys consecutively from zero, in sorted order."""
    return np.unique(keys.ravel(), return_inverse=True)[1].reshape(keys.shape)


def _last_point(comm: MPI.Comm, x: Array) -> Array | None:
    """Return the lexicographically last of all ranks' points ``(gdim, n)``, if any. Collective."""
    last = max(comm.allgather(x[:, np.lexsort(x[::-1])[-1:]].ravel().tolist()))
    return np.array(last) if last else None
