"""Estimate the size of a mesh before it is generated, and reject one that is too large."""

import numpy as np

from ..._support.arrays import Array
from ...geometry._chart import grid
from .._gmsh.extents import measure, sides_of
from .._gmsh.session import Gmsh, Model

_CELLS_PER_CUBE = {2: 2.3, 3: 4.6}  # how many cells gmsh puts in a square or cube of side h
_CELLS_PER_FACET = 1.5  # in a wall that is one cell thick; any other part has more


class TooManyCells(ValueError):
    """The mesh would exceed ``max_cells``."""


def check_count(cells: float, max_cells: int) -> None:
    """Raise ``TooManyCells`` if ``cells`` exceeds ``max_cells``."""
    if cells > max_cells:
        raise TooManyCells(
            f"The mesh would have about {cells:.2g} cells, more than the limit of {max_cells}. "
            "Use larger cells (h is in the units of the mesh; STEP and IGES files are read in "
            "millimetres), or raise max_cells."
        )


def check_bends(gmsh: Gmsh, max_cells: float) -> None:
    """Raise ``TooManyCells`` if curvature alone requires too many facets, as on long thin tubes."""
    model = gmsh.model
    option = gmsh.option
    per_turn = option.getNumber("Mesh.MeshSizeFromCurvature")
    least, factor = (option.getNumber(f"Mesh.MeshSize{name}") for name in ("Min", "Factor"))
    facets = {}
    radii = {}
    for _, tag in model.occ.getEntities(2) if per_turn else ():
        low, high = model.getParametrizationBounds(2, tag)
        uv = low + grid([np.array([0.1, 0.5, 0.9])] * 2).T * (high - low)
        if (curvature := np.abs(model.getCurvature(2, tag, uv.ravel())).min()) > 0:
            size = factor * max(2 * np.pi / (per_turn * curvature), least)
            facets[tag] = _CELLS_PER_CUBE[2] * abs(model.occ.getMass(2, tag)) / size**2
            radii[tag] = 1 / curvature
    if (cells := _CELLS_PER_FACET * sum(facets.values())) > max_cells:
        worst = max(facets, key=facets.__getitem__)
        alike = sum(count > facets[worst] / 2 for count in facets.values()) - 1
        raise TooManyCells(
            f"The mesh would have at least {cells:.2g} cells, more than the limit of "
            f"{max_cells:.0f}. Face {worst} is large for its radius of {radii[worst]:.3g} in the "
            f"file's units, and needs {facets[worst]:.2g} facets; {alike} other faces are like it. "
            "Remove such features or read a section of the part, lower cells_per_turn, or raise "
            "max_cells."
        )


def cells_of_size_one(model: Model, dim: int) -> float:
    """Estimate the number of cells of size 1 that would fill the model."""
    return _CELLS_PER_CUBE[dim] * measure(model, dim)


def cells_on_faces(model: Model, dim: int, sizes: dict[int, float]) -> float:
    """Estimate the least number of cells that given sizes on some faces need."""
    of_occ = set(model.occ.getEntities(dim - 1))
    facets = 0.0
    for face, size in sizes.items():
        sides = np.sort(sides_of(model, dim - 1, face))[::-1]
        is_known = (dim - 1, face) in of_occ
        area = abs(model.occ.getMass(dim - 1, face)) if is_known else sides[: dim - 1].prod() / 2
        facets += _CELLS_PER_CUBE.get(dim - 1, 1.0) * area / size ** (dim - 1)
    return _CELLS_PER_FACET * facets


def work(model: Model, dim: int, segments: Array, max_cells: int) -> float:
    """Estimate, generously, the work of one gmsh step in cells, to set its time limit.

    ``segments`` are the lengths of the segments on the meshed curves.
    """
    if not (segments > 0).any():
        return max_cells
    sides = sides_of(model)
    sides /= np.median(segments[segments > 0])
    facets = 2 * _CELLS_PER_CUBE[2] * float(sides @ np.roll(sides, 1))
    cells = _CELLS_PER_CUBE[3] * sides.prod() if dim == 3 else 0
    # Cells count less than facets, because gmsh prints its progress while it fills a solid.
    return min(facets, max_cells) + min(cells, max_cells) / 10
