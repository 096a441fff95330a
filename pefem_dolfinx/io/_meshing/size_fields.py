"""gmsh's fields for cell sizes that are small in some places, and grow away from them."""

import numpy as np

from ..._support.arrays import groups, norm
from .._gmsh.extents import is_a_pole, sides_of
from .._gmsh.session import Gmsh, Model
from .plan import Plan, Spots

_CLASSES = 3  # spots share a field if their sizes agree within this root of two
_REACH = 1.2  # a spot's size holds up to this many sizes away
_TINY = 1e-6  # of the part: smaller sizes are not asked for
_GROWTH = 0.4  # sizes grow by this share of the distance


def follow(gmsh: Gmsh, plan: Plan) -> None:
    """Set the options and the sizes of a plan. gmsh's other limits on the size still hold."""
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
        _around(gmsh.model, spots)
        least = min(option.getNumber("Mesh.MeshSizeMin"), spots.size.min())
        option.setNumber("Mesh.MeshSizeMin", least)


def grade(gmsh: Gmsh) -> None:
    """Let sizes grow with the distance from the meshed edges and faces.

    gmsh would rather interpolate them, and so fill a face with the size of the fillets around it.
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


def _around(model: Model, spots: Spots) -> None:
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
    """Of all our fields that give a size."""
    fields = model.mesh.field
    sizes = [tag for tag in fields.list() if fields.getType(tag) in ("Threshold", "Extend")]
    least = fields.add("Min")
    fields.setNumbers(least, "FieldsList", sizes)
    fields.setAsBackgroundMesh(least)
