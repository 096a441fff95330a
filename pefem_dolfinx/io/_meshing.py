"""Load a CAD file into gmsh, and mesh it at first order."""

import numpy as np

from ..geometry._chart import grid
from ._compounds import OFFSET
from ._edits import Edits, element_count
from ._failures import mesh_faces, mesh_solids
from ._plan import Plan
from ._session import Gmsh, Model, allow
from ._shells import sew
from ._size_fields import follow, grade

_CELLS_PER_CUBE = {2: 2.3, 3: 4.6}  # how many cells gmsh puts in a square or cube of side h
_CELLS_PER_FACET = 1.5  # in a wall of one cell; any other part has more
_MANY_SEGMENTS = 2000  # on the edges of a part, from which its sizes may be graded
_PLAIN_CELLS = {
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Recombine3DAll": 0,
}
_BARYCENTRIC = 3  # the one value of Mesh.SubdivisionAlgorithm that gives simplices


class TooManyCells(ValueError):
    """A mesh would pass ``max_cells``."""


def load(gmsh: Gmsh, path: str, kind: str, label: str) -> int:
    """Read a CAD file, join its parts, and return its dimension."""
    gmsh.merge(path)
    model = gmsh.model
    if not model.getEntities(2):
        raise ValueError(
            f"{label} holds no surface and no solid. Export the part itself, not its outline; in a "
            ".geo file, add the Plane Surface or Volume."
        )
    if not model.getEntities(3):
        box = np.reshape(model.getBoundingBox(-1, -1), (2, 3))
        size = box[1] - box[0]
        if size[2] > 1e-6 * size.max() + 3e-7:  # OpenCASCADE pads its boxes by 1e-7
            _make_solid(gmsh, kind, label)
    dim = 3 if model.getEntities(3) else 2
    parts = model.getEntities(dim)
    if kind != "geo" and len(parts) > 1:  # parts that touch must share their mesh there
        model.occ.fragment(parts[:1], parts[1:])
        model.occ.synchronize()
    return dim


def _make_solid(gmsh: Gmsh, kind: str, label: str) -> None:
    """Sew loose faces, as IGES files hold them."""
    model = gmsh.model
    if kind != "geo" and sew(gmsh):
        faces = model.getBoundary(model.getEntities(3), False, False)
        rim = model.getBoundary(faces, True, False) if faces else []
        if faces and not any(model.occ.getMass(1, tag) > 1e-6 for _, tag in rim):
            return
    raise ValueError(
        f"{label} is an open surface: it encloses no solid, and does not lie in the xy-plane. "
        "Close it and export it as a solid (in a .geo file, add the Volume)."
    )


def scaling_factor(gmsh: Gmsh, label: str) -> float:
    """The factor that a script asks for on the lengths of its saved mesh."""
    factor = gmsh.option.getNumber("Mesh.ScalingFactor")
    if not 0 < factor < np.inf:
        raise ValueError(f"{label} sets Mesh.ScalingFactor to {factor:g}. Make it positive.")
    return factor


def _size_at_tips(model: Model) -> float:
    """A least cell size. Curvature is infinite at the tip of a cone, and gmsh would follow it."""
    sizes = []
    for _, curve in model.getEntities(1):
        if _extent(model, 1, curve) > 1e-6:
            continue
        for face in model.getAdjacencies(1, curve)[0].tolist():
            if model.getType(2, face) != "Sphere":
                sizes.append(_extent(model, 2, face))
    return min(sizes, default=0.0) / 20


def _extent(model: Model, dim: int, tag: int) -> float:
    """The longest side of an entity's box."""
    return float(np.ptp(np.reshape(model.getBoundingBox(dim, tag), (2, 3)), axis=0).max())


def generate(
    gmsh: Gmsh, dim: int, h: float | None, max_cells: int, edits: Edits, plan: Plan
) -> None:
    """Mesh the model, unless that would give too many cells or lose a script's edits."""
    model = gmsh.model
    if edits.unrepeatable:
        if h is not None:
            raise ValueError(
                f"h asks for a new mesh, but the script gets its own with {edits.unrepeatable[0]}, "
                "which cannot be done again. Leave h out, and set the sizes in the script."
            )
        if not element_count(model, dim):
            _ask_for_simplices(gmsh)
            model.mesh.generate(dim)
    elif h is not None or not edits.commands or not _is_meshed(model, dim) or _size_at_tips(model):
        refinements = edits.refinements(gmsh, dim)
        _mesh_anew(gmsh, dim, h, max_cells, refinements, plan)
        edits.repeat(model, refinements)
    _check_count(element_count(model, dim), max_cells)


def _is_meshed(model: Model, dim: int) -> bool:
    """Whether every part has cells. Those of a compound surface belong to its members."""
    return all(element_count(model, dim, tag) for _, tag in model.getEntities(dim) if tag < OFFSET)


def _ask_for_simplices(gmsh: Gmsh) -> None:
    option = gmsh.option
    for name, value in _PLAIN_CELLS.items():
        option.setNumber(name, value)
    if option.getNumber("Mesh.SubdivisionAlgorithm") != _BARYCENTRIC:
        option.setNumber("Mesh.SubdivisionAlgorithm", 0)


def _check_count(cells: float, max_cells: int) -> None:
    if cells > max_cells:
        raise TooManyCells(
            f"The mesh would have about {cells:.2g} cells, more than the limit of {max_cells}. "
            "Use larger cells (h is in the units of the mesh; STEP and IGES files are read in "
            "millimetres), or raise max_cells."
        )


def _mesh_anew(
    gmsh: Gmsh, dim: int, h: float | None, max_cells: int, refinements: int, plan: Plan
) -> None:
    """Mesh the model, unless it would have too many cells once it is refined so many times."""
    model, option = gmsh.model, gmsh.option
    _ask_for_simplices(gmsh)
    children = 2 ** (dim * refinements)
    subdivided = dim + 1 if option.getNumber("Mesh.SubdivisionAlgorithm") else 1
    size = _set_sizes(gmsh, h)
    at_size_one = _CELLS_PER_CUBE[dim] * _measure(model, dim) * children * subdivided
    _check_count(at_size_one / size**dim, max_cells)
    follow(gmsh, plan)
    model.mesh.clear()
    model.mesh.generate(1)
    segments = model.mesh.getElementsByType(1)[0]
    if dim == 3 and len(segments) ** 2 > max_cells:
        _check_bends(gmsh, max_cells / children)
    if plan.graded and dim == 3 and len(segments) > _MANY_SEGMENTS:
        grade(gmsh)
    # Sizes spread inward from the curves, so their longest segment bounds the cells' size.
    if len(segments) and option.getNumber("Mesh.MeshSizeExtendFromBoundary") > 0:
        longest = model.mesh.getElementQualities(segments, "volume").max()
        _check_count(at_size_one / longest**dim, max_cells)
    allow(gmsh, at_size_one / size**dim + len(segments) ** 1.5)
    if subdivided > 1:  # gmsh would subdivide after each step
        model.mesh.generate(dim)
    else:
        mesh_faces(gmsh)
        if dim == 3:
            mesh_solids(gmsh, merge=plan.merges)
    _check_count(children * element_count(model, dim), max_cells)


def _check_bends(gmsh: Gmsh, max_cells: float) -> None:
    """Refuse faces whose curvature alone asks for too many facets, as long thin tubes do."""
    model, option = gmsh.model, gmsh.option
    per_turn = option.getNumber("Mesh.MeshSizeFromCurvature")
    least, factor = (option.getNumber(f"Mesh.MeshSize{name}") for name in ("Min", "Factor"))
    facets, radii = {}, {}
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


def _set_sizes(gmsh: Gmsh, h: float | None) -> float:
    """Put ``h`` and the size at tips into gmsh's options. Returns the largest size that results."""
    model, option = gmsh.model, gmsh.option
    if option.getNumber("Mesh.MeshSizeMin") == 0:
        option.setNumber("Mesh.MeshSizeMin", _size_at_tips(model))
    if h is not None:
        option.setNumber("Mesh.MeshSizeMax", h)
        option.setNumber("Mesh.MeshSizeMin", min(option.getNumber("Mesh.MeshSizeMin"), h))
    size = option.getNumber("Mesh.MeshSizeMax")
    at_points = model.mesh.getSizes(model.getEntities(0))
    at_points = at_points[at_points > 0]
    if len(at_points) and option.getNumber("Mesh.MeshSizeFromPoints"):
        size = min(size, at_points.max())
    elif h is not None:  # or gmsh would keep to a tenth of the part's size
        option.setNumber("Mesh.MeshSizeFromPoints", 0)
    return size * option.getNumber("Mesh.MeshSizeFactor")


def _measure(model: Model, dim: int) -> float:
    """The area or volume of the model. The built-in kernel tells none: take half of its box."""
    parts = model.getEntities(dim)
    if set(parts) <= set(model.occ.getEntities(dim)):
        return sum(abs(model.occ.getMass(*part)) for part in parts)
    low, high = np.reshape(model.getBoundingBox(-1, -1), (2, 3))[:, :dim]
    return 0.5 * np.prod(high - low)
