"""Judge from the angles between interior facets whether they stand for a curved surface.

Along a curved surface, each facet turns a little against the last. A polygon has flat stretches
between its corners, and the staircase around cells that were marked by their midpoints turns to and
fro. Each rank looks at its own facets and two rings of neighbours.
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
_FLAT = 2e-3  # in radians: 3000 edges around a circle, or the noise of rounded coordinates
_GENTLE = np.radians(55)  # seven edges around a circle turn by 51°, and a hexagon by 60°
_STEP = np.radians(25)  # triangles on a smooth surface turn both ways, but by less than this
_ALIKE = 2.5  # the ratio up to which neighbouring turns or curvatures belong to one curve
_EQUAL = 1 + 1e-5  # and that for one circle
_WEIGHT = {2: 2, 3: 4}  # by dimension, how many smooth facets a rough one outweighs


class _Creases(NamedTuple):
    """How facets go on across their ridges. Ridge ``i`` is opposite vertex ``i``.

    All arrays end in the axes ``(facets, tdim)``.

    Attributes:
        vertices: The coordinates.
        nodes: A number for each vertex of each surface.
        across: The flat position of the same ridge in the next facet; or its own, at a rim.
        turn: The angle to that facet, positive towards this one's normal, and zero at a rim.
    """

    vertices: Array
    nodes: Array
    across: Array
    turn: Array

    @property
    def gentle(self) -> Array:
        """Which turns are neither flat nor corners."""
        return (np.abs(self.turn) > _FLAT) & (np.abs(self.turn) < _GENTLE)

    def of_neighbours(self, values: Array) -> Array:
        """From a value for each facet, that of the facet across each ridge."""
        return values[self.across // self.across.shape[1]]


class _Evidence(NamedTuple):
    """Masks of facets.

    Attributes:
        certain: Those that are curved, whatever the rest of their surface is like.
        smooth: Those that look curved.
        rough: Those that speak for a staircase or a polyhedron.
    """

    certain: Array
    smooth: Array
    rough: Array


def curved_place(
    record: BoundaryRecord, cells: Array, local: Array, surface: Array
) -> Array | None:
    """A point where interior facets are visibly curved, if there is one. Collective.

    Facets that the boundary knows to be flat do not count.

    Args:
        record: The boundary.
        cells: One cell of each facet. A facet comes once, on one rank.
        local: The facet's number within that cell.
        surface: A number below 2⁵² that all ranks agree on. Each surface is judged as a whole.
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
    # A shape may be a plane, so even there it takes a turn.
    certain |= has_shape & (creases.of_neighbours(has_shape) & (np.abs(creases.turn) > 1e-6)).any(1)
    against = _WEIGHT[len(vertices)] * rough[:owned]
    prevails = _smoothness_prevails(comm, surface[:owned], smooth[:owned], against)
    curved = np.flatnonzero(certain[:owned] | (smooth[:owned] & prevails))
    return _last_point(comm, vertices[:, curved].reshape(len(vertices), -1))


def _known(record: BoundaryRecord, cells: Array, local: Array) -> tuple[Array, Array]:
    """Which facets are known to be flat, and which to lie on a shape. Collective."""
    whole = record.split.whole if record.split else record
    match whole.markings.interior:
        case Labelled(labels=tags, faces=faces) if tags is not None:
            pass
        case Recovered(decided=tags) if tags is not None:
            faces = None
        case _:
            return np.zeros(len(cells), dtype=bool), np.zeros(len(cells), dtype=bool)
    assert isinstance(whole.eta, ProjectedMap)
    parents = record.split.parent[cells] if record.split else cells
    facets = entities_of_cells(whole.mesh, whole.mesh.topology.dim - 1)[parents, local]
    labels = shared_tag_values(whole.mesh, tags, facets, _UNKNOWN)
    has_shape = (faces or whole.eta.faces).curved(labels)
    return (labels != _UNKNOWN) & ~has_shape, has_shape


def _with_neighbours(
    msh: Mesh, cells: Array, local: Array, surface: Array, has_shape: Array
) -> tuple[Array, Array, Array, Array]:
    """This rank's facets, followed by two rings of other ranks'. Collective.

    Returns:
        Their ``surface`` and ``has_shape``, the global numbers ``(facets, tdim)`` of their
        vertices, and the coordinates ``(gdim, facets, tdim)``.
    """
    comm = msh.comm
    tdim = msh.topology.dim
    count = len(cells)
    corners = simplex.facet_vertices(tdim)[local]
    nodes = msh.geometry.dofmaps[0][cells[:, None], corners]
    numbers = msh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    x = msh.geometry.x[nodes, :tdim].reshape(count, tdim * tdim)
    # A facet travels as one row of numbers: rank, surface, has_shape, nodes, coordinates.
    about = np.full(count, comm.rank), surface, has_shape
    rows = mine = np.column_stack([*about, numbers, x])
    for _ in range(2):
        theirs = rows_sharing_a_key(comm, rows[:, 3 : 3 + tdim].astype(np.int64), rows)
        rows = np.vstack([mine, theirs[theirs[:, 0] != comm.rank]])
    vertices = rows[:, 3 + tdim :].reshape(-1, tdim, tdim).transpose(2, 0, 1)
    return rows[:, 1], rows[:, 2] > 0, rows[:, 3 : 3 + tdim].astype(np.int64), vertices


def _creases(surface: Array, nodes: Array, vertices: Array) -> _Creases:
    """Join the facets of each surface where exactly two of them meet."""
    tdim = len(vertices)
    nodes = _compact(_compact(surface)[:, None] * nodes.size + _compact(nodes))
    ends = simplex.facet_vertices(2) if tdim == 3 else np.array([[1, 1], [0, 0]])  # (ridges, 2)
    a = nodes[:, ends[:, 0]]
    b = nodes[:, ends[:, 1]]
    ridge = _compact(np.minimum(a, b) * nodes.size + np.maximum(a, b))
    own = np.arange(ridge.size).reshape(ridge.shape)
    both = np.bincount(ridge.ravel(), own.ravel()).astype(np.int64)[ridge]
    across = np.where(np.bincount(ridge.ravel())[ridge] == 2, both - own, own)

    # A wing points from a ridge into its facet, at right angles.
    start = vertices[..., ends[:, 0]]
    along = unit(vertices[..., ends[:, 1]] - start)
    wing = vertices - start
    wing = unit(wing - dot(wing, along) * along)
    next_wing = wing.reshape(tdim, -1)[:, across]
    normal = unit(perpendicular(edge_vectors(vertices)))[..., None]
    turn = np.arctan2(dot(next_wing, normal), -dot(next_wing, wing))
    return _Creases(vertices, nodes, across, np.where(across == own, 0.0, turn))


def _on_curves(creases: _Creases) -> _Evidence:
    """In 2D: an arc turns alike at three vertices in a row."""
    vertices = creases.vertices
    turn = creases.turn
    length = norm(vertices[..., 1] - vertices[..., 0])
    # That of the circle through a vertex and its two neighbours.
    chord = norm(vertices.reshape(2, -1)[:, creases.across] - vertices)
    curvature = 2 * np.sin(turn) / np.maximum(chord, 1e-300)
    gentle = creases.gentle.all(1)
    arc = gentle & (_ends_alike(turn, _ALIKE) | _ends_alike(curvature, _ALIKE))
    circular = gentle & _ends_alike(curvature, _EQUAL)
    even = _alike(length[:, None], creases.of_neighbours(length), _EQUAL).all(1)
    # On a grid, a staircase can run along an octagon whose vertices are on a circle.
    fine = np.abs(turn).max(1) < np.radians(30)
    return _Evidence(
        certain=circular & (even | (fine & creases.of_neighbours(circular).all(1))),
        smooth=arc,
        rough=_turns_both_ways(creases, _FLAT),
    )


def _on_surfaces(creases: _Creases) -> _Evidence:
    """In 3D: a curved face has a gentle turn at every vertex, which a flat face has not."""
    gentle = creases.gentle
    nodes = creases.nodes
    on_a_gentle_ridge = gentle.sum(1, keepdims=True) > gentle
    bent = (np.bincount(nodes.ravel(), on_a_gentle_ridge.ravel()) > 0)[nodes].all(1)
    rough = _turns_both_ways(creases, _STEP) | ((np.abs(creases.turn) > _GENTLE).sum(1) > 1)
    return _Evidence(
        certain=np.zeros(len(nodes), dtype=bool),
        smooth=bent & ~rough & (gentle & creases.of_neighbours(bent)).any(1),
        rough=rough,
    )


def _smoothness_prevails(comm: MPI.Comm, surface: Array, smooth: Array, rough: Array) -> Array:
    """For each facet, whether the smooth ones of its surface outweigh the rough. Collective."""
    names, position = np.unique(surface, return_inverse=True)
    mine = [names, *(np.bincount(position, mask, len(names)) for mask in (smooth, rough))]
    all_names, *counts = np.hstack(comm.allgather(np.array(mine)))
    names, position = np.unique(all_names, return_inverse=True)
    smooth, rough = (np.bincount(position, count) for count in counts)
    # Among many staircases, a short one is smooth by chance.
    beyond_chance = smooth >= np.clip(rough.sum() / 2, 4, 24)
    return (beyond_chance & (smooth > rough))[np.searchsorted(names, surface)]


def _turns_both_ways(creases: _Creases, angle: float) -> Array:
    return (creases.turn > angle).any(1) & (creases.turn < -angle).any(1)


def _alike(a: Array, b: Array, ratio: float) -> Array:
    """Whether numbers have one sign, and differ by less than a factor."""
    return (a * b > 0) & (np.abs(a) < ratio * np.abs(b)) & (np.abs(b) < ratio * np.abs(a))


def _ends_alike(values: Array, ratio: float) -> Array:
    return _alike(values[:, 0], values[:, 1], ratio)


def _compact(keys: Array) -> Array:
    """The position of each key among the distinct ones."""
    return np.unique(keys.ravel(), return_inverse=True)[1].reshape(keys.shape)


def _last_point(comm: MPI.Comm, x: Array) -> Array | None:
    """Of all ranks' points ``(gdim, n)``, the one that sorts last. Collective."""
    last = max(comm.allgather(x[:, np.lexsort(x[::-1])[-1:]].ravel().tolist()))
    return np.array(last) if last else None
