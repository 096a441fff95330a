"""Read the names of the solids from the labels that gmsh has imported."""

import re

from ..._boundary.selection.names import Levels
from .session import Model

_ROOT = "Shapes/"  # every label from OpenCASCADE begins with this
# What OpenCASCADE writes for a shape or an instance without a name
_PLACEHOLDER = re.compile(r"=>.*|SOLID|COMPOUND|COMPSOLID|SHELL|FACE|Open CASCADE \w+ translator.*")
_VERSION = re.compile(r" & [^&]*& \d+$")  # some programs append it to a product's name


def solid_names(model: Model, dim: int) -> dict[int, Levels]:
    """Return the levels of each solid (in 2D, surface) in its assembly, by entity number."""
    return {tag: levels_of(model.getEntityName(dim, tag)) for _, tag in model.getEntities(dim)}


def levels_of(label: str) -> Levels:
    """Split a label into its levels, and leave out those that are not names.

    A label from a STEP file is ``Shapes/product/instance/product/…``. Any other is one name.
    """
    if not label.startswith(_ROOT):
        return (label.strip(),) if label.strip() else ()
    levels = [_VERSION.sub("", level).strip() for level in label.removeprefix(_ROOT).split("/")]
    return tuple(
        level
        for depth, level in enumerate(levels)
        if level and not _PLACEHOLDER.fullmatch(level) and not (depth % 2 and level.isdigit())
    )
