"""Keep the names of the solids in the labels of a gmsh model."""

import re
from collections.abc import Sequence
from itertools import islice

from ..._boundary.selection.names import Levels
from .session import Model
from .step_bodies import Body, bodies_in

_IMPORTED = "Shapes/"  # gmsh's own labels are Shapes/product/instance/product/…
_SEPARATOR = "\x1f"  # between the levels in the labels that are set here, since a name may have a /
# What programs write for a shape or an instance without a name
_PLACEHOLDER = re.compile(
    r"|=>.*|NONE|SOLID|COMPOUND|COMPSOLID|SHELL|FACE|Open CASCADE \w+ translator.*"
)
_STYLE = re.compile(r" & [^&/]*& \d+$")  # gmsh appends it to some labels


def solid_names(model: Model, dim: int) -> dict[int, Levels]:
    """Return the levels of each solid (in 2D, surface) in its assembly, by entity number."""
    return {tag: _levels(model.getEntityName(dim, tag)) for _, tag in model.getEntities(dim)}


def _levels(label: str) -> Levels:
    if label.startswith(_IMPORTED):
        return _named(_STYLE.sub("", label).split("/")[1:])
    return tuple(filter(None, label.strip().split(_SEPARATOR)))


def _named(path: Sequence[str]) -> Levels:
    """Leave out the products without a name, and the instances that have only a number."""
    instances = range(1, len(path) - 1, 2)
    return tuple(
        level
        for depth, level in enumerate(map(str.strip, path))
        if not (_PLACEHOLDER.fullmatch(level) or (depth in instances and level.isdigit()))
    )


def name_bodies(model: Model, path: str) -> None:
    """Label the solids that a STEP file has just given with the names of its bodies.

    If the bodies do not agree with the solids in their number and in gmsh's labels, those stay.
    """
    solids = model.getEntities(3)
    bodies = list(islice(bodies_in(path), len(solids) + 1))
    labels = [model.getEntityName(*solid) for solid in solids]
    if len(bodies) == len(solids) and all(map(_agrees, bodies, labels)):
        for solid, body in zip(solids, bodies, strict=True):
            model.setEntityName(*solid, _SEPARATOR.join(_levels_of_body(body)))


def _agrees(body: Body, label: str) -> bool:
    return not label or body.path[-1] in label


def _levels_of_body(body: Body) -> Levels:
    """A product's only body has the product's name. Its own is mostly that of a modelling step."""
    if body.is_alone and _named(body.path[-1:]):
        return _named(body.path)
    return _named(body.path) + _named([body.name])
