"""Set up gmsh size fields that are small in some places, and grow away from them."""

from collections.abc import Sequence

import numpy as np

from ..._boundary.alike.matrices import both_ways, moved
from ..._support.arrays import Array, groups, norm
from .._gmsh.extents import is_a_pole, sides_of
from .._gmsh.session import Gmsh, Model
from .plan import Plan, Spots, spots_on

_CLASSES = 3  # spots are grouped by size, with this many groups for each factor of 2
_REACH = 1.2  # a spot's size applies up to a distance of this many times that size
_IMAGES = 3.0  # a spot matters to a periodic face up to a distance of this many times its size
_TINY = 1e-6  # sizes below this fraction of the part's size are ignored
_SHORT = 4.0  # a segment is short if the longest is this many times as long
_WIDE_RANGE = 30.0  # and it needs grading from this factor on
_MESH_ADAPT = 1
_FRONTAL = 6
_GROWTH = 0.4  # sizes grow by this fraction of the distance


def follow(gmsh: Gmsh, plan: Plan, motions: Sequence[Array]) -> None:
    """Apply the options and the cell sizes of a plan. gmsh's other size limits still apply.

    ``motions`` are those between the periodic faces, in the file's units.
    """
    option = gmsh.option
    for name, value in plan.options.items():
        option.setNumber(name, value)
    factor = plan.factor * option.getNumber("Mesh.MeshSizeFactor")
    option.setNumber("Mesh.MeshSizeFactor", factor)
    # A facet at a pole can have no size at all.
    usable = plan.spots.size > _TINY * norm(sides_of(gmsh.model))
    if usable.any():
        # gmsh applies its factor to fields too.
        spots = Spots(plan.spots.x[:, usable], plan.spots.size[usable] / factor)
        _around(gmsh.model, _with_images(gmsh.model, spots, motions))
        least = min(option.getNumber("Mesh.MeshSizeMin"), spots.size.min())
        option.setNumber("Mesh.MeshSizeMin", least)
    if plan.face_sizes:
        own = plan.factor / factor  # the script's factor does not apply to them
        _on_faces(gmsh.model, {face: own * size for face, size in plan.face_sizes.items()})
        least = min(option.getNumber("Mesh.MeshSizeMin"), own * min(plan.face_sizes.values()))
        option.setNumber("Mesh.MeshSizeMin", least)


def _with_images(model: Model, spots: Spots, motions: Sequence[Array]) -> Spots:
    """Repeat the spots beside a periodic face on its twin, so that one mesh suits both faces."""
    low, high = np.reshape(model.getBoundingBox(-1, -1), (2, 3, 1))
    x, size = spots
    for motion in both_ways(motions):
        images = moved(motion, x)
        is_near = norm(images - np.clip(images, low, high)) < _IMAGES * size
        rows = np.hstack([np.vstack([x, size]), np.vstack([images, size])[:, is_near]])
        keys = np.rint(4 * np.vstack([rows[:3] / rows[3], np.log2(rows[3])]))
        rows = rows[:, np.unique(keys, axis=1, return_index=True)[1]]
        x = rows[:3]
        size = rows[3]
    return Spots(x, size)


def _on_faces(model: Model, sizes: dict[int, float]) -> None:
    """Add fields that impose sizes on faces and their edges. gmsh grades the cells around them."""
    fields = model.mesh.field
    kind = "SurfacesList" if model.getEntities(3) else "CurvesList"
    for size in sorted(set(sizes.values())):
        constant = fields.add("Constant")
        fields.setNumbers(constant, kind, [face for face, own in sizes.items() if own == size])
        fields.setNumber(constant, "VIn", size)
    _take_the_least(model)


def grade(gmsh: Gmsh) -> None:
    """Let cell sizes grow with the distance from the meshed edges and faces.

    By default gmsh interpolates the sizes from the boundary, and so fills a whole face with cells
    as small as those on the fillets around it.
    """
    model = gmsh.model
    fields = gmsh.model.mesh.field
    largest = norm(sides_of(model)) / 10
    curves = [tag for _, tag in model.getEntities(1) if not is_a_pole(model, tag)]
    graded = fields.add("Extend")
    fields.setNumbers(graded, "CurvesList", curves)
    fields.setNumbers(graded, "SurfacesList", [tag for _, tag in model.getEntities(2)])
    for name, value in {"SizeMax": largest, "DistMax": largest / _GROWTH, "Power": 1}.items():
        fields.setNumber(graded, name, value)
    _take_the_least(model)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)


def grade_around_short_segments(gmsh: Gmsh) -> bool:
    """If the meshed curves vary widely in size, let cells grow gradually, and return True.

    By itself, gmsh joins the tiny segments of a small hole or a sharp tip to far larger cells, by
    triangles with angles below a degree.
    """
    mesh = gmsh.model.mesh
    tags, x, _ = mesh.getNodes()
    order = np.argsort(tags)
    ends = order[np.searchsorted(tags[order], mesh.getElementsByType(1)[1])].reshape(-1, 2)
    spots = spots_on(np.reshape(x, (-1, 3)).T[:, ends], 1.0)
    longest = spots.size.max(initial=0.0)
    is_short = (spots.size < longest / _SHORT) & (spots.size > _TINY * longest)
    if not (spots.size[is_short] < longest / _WIDE_RANGE).any():
        return False
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
    _around(gmsh.model, Spots(spots.x[:, is_short], spots.size[is_short] / factor))
    if gmsh.option.getNumber("Mesh.Algorithm") == _FRONTAL:  # it leaves flatter cells at sharp tips
        gmsh.option.setNumber("Mesh.Algorithm", _MESH_ADAPT)
    return True


def _around(model: Model, spots: Spots) -> None:
    """Add size fields that impose each spot's size near it, with one field for each size group."""
    fields = model.mesh.field
    far = norm(sides_of(model))
    for level, part in groups(np.rint(_CLASSES * np.log2(spots.size / far)).astype(int)):
        size = far * 2 ** (level / _CLASSES)
        x = spots.x[:, part]
        # One point in each cube of half that size is enough.
        x = x[:, np.unique(np.rint(2 * x / size), axis=1, return_index=True)[1]]
        distance = fields.add("Distance")
        limit = fields.add("Threshold")
        fields.setNumbers(distance, "PointsList", [model.geo.addPoint(*p) for p in x.T.tolist()])
        ramp = {
            "InField": distance,
            "SizeMin": size,
            "DistMin": _REACH * size,
            "SizeMax": size + far,
            "DistMax": _REACH * size + far / _GROWTH,
        }
        for name, value in ramp.items():
            fields.setNumber(limit, name, value)
    model.geo.synchronize()
    _take_the_least(model)


def _take_the_least(model: Model) -> None:
    """Make the minimum of all fields that give sizes the background size field."""
    fields = model.mesh.field
    sizes = [tag for tag in fields.list() if fields.getType(tag) not in ("Distance", "Min")]
    least = fields.add("Min")
    fields.setNumbers(least, "FieldsList", sizes)
    fields.setAsBackgroundMesh(least)
