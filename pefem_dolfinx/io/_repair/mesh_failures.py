"""Run gmsh's meshing steps for curves, faces and solids, and locate any failure."""

import re
from dataclasses import dataclass

import numpy as np

from ..._boundary.mapping.shifts import edge_keys
from ..._support.arrays import Array, norm
from .._geo.edits import element_count
from .._gmsh.session import Gmsh, GmshError, Model
from .._meshing.plan import Spots, spots_on
from .crossings import crossing_pairs
from .repairs import sphere_of

_SHRINK = 0.45  # the factor on the size of segments and triangles at a failure
_SAME_PLACE = 1e-7  # the distance within which nodes coincide, as a fraction of the part's size
_NAMED = 6  # how many faces a message lists
_AT_A_FACE = re.compile(r"Meshing surface (\d+)|[Ss]urface (\d+)")


@dataclass
class Failure(RuntimeError):
    """gmsh could not mesh a model.

    Attributes:
        cause: A description of the failure, for messages.
        stage: What failed: ``"faces"``, ``"crossing"`` or ``"solids"``.
        faces: The faces at fault, by their numbers in the current, possibly repaired, model.
        spots: Smaller cell sizes at the failure.
        covering: The faces on a sphere that cover other faces of the same sphere.
        touching: Whether crossing facets have distinct nodes that coincide.
        tags: The faces at fault, by their numbers in the file, which users see.
    """

    cause: str
    stage: str
    faces: tuple[int, ...] = ()
    spots: Spots | None = None
    covering: tuple[int, ...] = ()
    touching: bool = False
    tags: frozenset[int] = frozenset()

    @property
    def names(self) -> str:
        """The faces at fault as text, such as "faces 2, 3 and 7", or an empty string."""
        numbers = [str(tag) for tag in sorted(self.tags - {-1})]
        if len(numbers) > _NAMED:
            numbers[_NAMED - 1 :] = [f"{len(numbers) - _NAMED + 1} more"]
        if len(numbers) < 2:
            return "".join(f"face {number}" for number in numbers)
        return f"faces {', '.join(numbers[:-1])} and {numbers[-1]}"

    def __str__(self) -> str:
        return f"{self.cause}, at {self.names}" if self.names else self.cause


def mesh_edges(gmsh: Gmsh) -> None:
    """Discard any existing mesh, and mesh the curves."""
    gmsh.model.mesh.clear()
    try:
        gmsh.model.mesh.generate(1)
    except GmshError as error:
        raise Failure(error.cause, "faces") from error


def mesh_at_once(gmsh: Gmsh, dim: int) -> None:
    """Generate the mesh in one call, as gmsh does by default.

    Meshing in steps gives a different mesh, but more information about a failure.
    """
    try:
        _generate(gmsh, dim)
    except GmshError as error:
        raise Failure(error.cause, "solids") from error


def _generate(gmsh: Gmsh, dim: int) -> None:
    """Generate the mesh, and raise if a solid stays empty, which gmsh only warns about."""
    model = gmsh.model
    model.mesh.generate(dim)
    wanted = model.getEntities(3) if dim == 3 else []
    if gmsh.option.getNumber("Mesh.MeshOnlyVisible"):
        wanted = [solid for solid in wanted if model.getVisibility(*solid)]
    if not all(element_count(model, *solid) for solid in wanted):
        raise GmshError("gmsh has left a solid empty.", "a solid has no cells")


def mesh_faces(gmsh: Gmsh) -> None:
    """Mesh all faces, continuing after errors, so that one remedy can treat all that fail."""
    model = gmsh.model
    option = gmsh.option
    on_error = option.getNumber("General.AbortOnError")
    option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    try:
        model.mesh.generate(2)
    except GmshError as error:  # gmsh has crashed
        raise Failure(error.cause, "faces", tuple(_faces_named(error.cause))) from error
    lines = gmsh.logger.get()
    gmsh.logger.stop()
    option.setNumber("General.AbortOnError", on_error)

    errors = []
    faces = set[int]()
    current = list[int]()
    for line in lines:
        if line.startswith("Error"):
            errors.append(line.split(": ", 1)[-1].strip())
            faces.update(_faces_named(line) or current)
        elif "Meshing surface" in line:
            current = _faces_named(line)
    if errors:
        known = sorted(faces & {tag for _, tag in model.getEntities(2)})
        raise Failure(errors[0], "faces", tuple(known), _along_the_edges(model, known))


def mesh_solids(gmsh: Gmsh, *, merge: bool) -> None:
    """Mesh the solids, whose faces are already meshed. ``merge`` merges coincident nodes first."""
    model = gmsh.model
    if merge:
        gmsh.option.setNumber("Geometry.Tolerance", _SAME_PLACE)
        model.mesh.removeDuplicateNodes()
    # Read the surface mesh first, because a failure may crash gmsh or corrupt its mesh.
    x, triangles, faces = _surface_mesh(model)
    try:
        _generate(gmsh, 3)
        return
    except GmshError as error:
        cause = error.cause
        alive = not error.crashed
    if alive and (empty := _without_facets(model, faces)):
        raise Failure("a face has no facets", "faces", tuple(empty), _along_the_edges(model, empty))
    pairs = crossing_pairs(x, triangles)
    if not pairs.size and (torn := _beside_a_hole(triangles)).any():
        spots = spots_on(x[:, triangles[torn]], _SHRINK)
        raise Failure("the facets leave a hole", "faces", _distinct(faces[torn]), spots)
    if not pairs.size:
        raise Failure(cause, "solids", tuple(_faces_named(cause)) or _of_empty_solids(model, alive))
    crossing = np.unique(pairs)
    raise Failure(
        "the facets cross each other",
        "crossing",
        _distinct(faces[crossing]),
        spots_on(x[:, triangles[crossing]], _SHRINK),
        _covering(model, x[:, triangles].mean(2), faces, faces[pairs]) if alive else (),
        _have_twin_nodes(x, *triangles[pairs]),
    )


def _distinct(tags: Array) -> tuple[int, ...]:
    return tuple(np.unique(tags).tolist())


def _beside_a_hole(triangles: Array) -> Array:
    """Return a mask of the triangles with an edge that no other triangle shares."""
    _, edge, count = np.unique(edge_keys(triangles), return_inverse=True, return_counts=True)
    return (count[edge] == 1).reshape(-1, 3).any(1)


def _of_empty_solids(model: Model, alive: bool) -> tuple[int, ...]:
    """Return the faces of the solids that have no cells, or nothing if gmsh has crashed."""
    solids = [s for s in model.getEntities(3) if not element_count(model, *s)] if alive else []
    return tuple(sorted({tag for s in solids for tag in model.getAdjacencies(*s)[1].tolist()}))


def _without_facets(model: Model, meshed: Array) -> list[int]:
    """Return the faces that bound a solid and are not in ``meshed``."""
    others = sorted({tag for _, tag in model.getEntities(2)} - set(meshed.tolist()))
    return [tag for tag in others if len(model.getAdjacencies(2, tag)[0])]


def _have_twin_nodes(x: Array, a: Array, b: Array) -> bool:
    """Return whether any pair of triangles has coincident nodes, but shares no node.

    ``a`` and ``b`` are the nodes of the two triangles, each ``(pairs, 3)``.
    """
    a = a[:, :, None]
    b = b[:, None]
    together = norm(x[:, a] - x[:, b]) < _SAME_PLACE * norm(np.ptp(x[:, 1:], axis=1))
    is_shared = a == b  # (pairs, 3, 3). A pole can have two nodes in one triangle.
    return bool((together.any((1, 2)) & ~is_shared.any((1, 2))).any())


def _faces_named(text: str) -> list[int]:
    """Return the numbers of the surfaces that a gmsh message mentions."""
    return [int(first or second) for first, second in _AT_A_FACE.findall(text)]


def _nodes(model: Model) -> Array:
    """Return the node coordinates ``(3, n)``, with each node in the column of its tag."""
    tags, coordinates, _ = model.mesh.getNodes()
    x = np.zeros((3, int(tags.max(initial=0)) + 1))
    x[:, tags] = np.reshape(coordinates, (-1, 3)).T
    return x


def _surface_mesh(model: Model) -> tuple[Array, Array, Array]:
    """Return the node coordinates, the triangles ``(n, 3)``, and the face of each triangle."""
    tags = [tag for _, tag in model.getEntities(2)]
    nodes = [model.mesh.getElementsByType(2, tag)[1] for tag in tags]
    triangles = np.concatenate(nodes).astype(np.int64).reshape(-1, 3)
    return _nodes(model), triangles, np.repeat(tags, [len(part) // 3 for part in nodes])


def _along_the_edges(model: Model, faces: list[int]) -> Spots | None:
    """Return spots that shrink the segments on the edges of some faces."""
    curves = {abs(tag) for face in faces for tag in model.getAdjacencies(2, face)[1].tolist()}
    if not curves:
        return None
    nodes = np.concatenate([model.mesh.getElementsByType(1, tag)[1] for tag in sorted(curves)])
    ends = _nodes(model)[:, nodes.astype(np.int64).reshape(-1, 2)]
    length = norm(ends[..., 0] - ends[..., 1])
    return spots_on(ends[:, length > 0.1 * length.max(initial=0.0)], _SHRINK)


def _covering(model: Model, centres: Array, faces: Array, pairs: Array) -> tuple[int, ...]:
    """Find the faces that cover most facets of another face on the same sphere.

    No valid solid has such faces. A loop of edges on a sphere bounds two regions, and OpenCASCADE
    can choose the wrong one if the edges pass a pole.
    """
    found = set()
    for a, b in np.unique(np.hstack([pairs, pairs[::-1]]), axis=1).T.tolist():
        if a == b or not model.getType(2, a) == model.getType(2, b) == "Sphere":
            continue
        center, radius = sphere_of(model, a)
        other_center, other_radius = sphere_of(model, b)
        if norm(center - other_center) + abs(radius - other_radius) > 1e-6 * radius:
            continue
        if abs(model.occ.getMass(2, a)) > 2 * np.pi * radius**2:
            rays = centres[:, faces == b][:, :200] - center[:, None]
            points = center[:, None] + radius * rays / norm(rays)
            if model.isInside(2, a, points.T.ravel()) > 0.5 * points.shape[1]:
                found.add(a)
    return tuple(sorted(found))
