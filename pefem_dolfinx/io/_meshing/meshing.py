"""Load a CAD file into gmsh, and mesh it at first order."""

import math

import numpy as np

from ..._boundary.alike.matrices import rescaled
from ..._support.arrays import Array
from .._geo.compounds import OFFSET
from .._geo.edits import Edits, element_count
from .._gmsh.extents import POINT, is_a_pole, sides_of
from .._gmsh.session import Gmsh, Model, set_time_limit
from .._gmsh.solid_names import name_bodies
from .._repair.mesh_failures import mesh_at_once, mesh_edges, mesh_faces, mesh_solids
from .._repair.shells import sew, share_faces
from .copies import PeriodicCopies
from .corners import add_missing_corners
from .counts import cells_of_size_one, cells_on_faces, check_bends, check_count, work
from .plan import Plan
from .size_fields import follow, grade, grade_around_short_segments

_MANY_SEGMENTS = 2000  # sizes may be graded if the edges of a part have more segments than this
_PLAIN_CELLS = {
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Recombine3DAll": 0,
}
_BARYCENTRIC = 3  # the one value of Mesh.SubdivisionAlgorithm that gives simplices


def load(gmsh: Gmsh, path: str, kind: str, label: str) -> int:
    """Read a CAD file, join its parts, and return its dimension."""
    gmsh.merge(path)
    model = gmsh.model
    if kind == "step":
        name_bodies(model, path)
    if not model.getEntities(2):
        raise ValueError(
            f"{label} contains no surface and no solid. Export the part itself, not its outline; "
            "in a .geo file, add the Plane Surface or Volume."
        )
    if not model.getEntities(3):
        size = sides_of(model)
        if size[2] > 1e-6 * size.max() + 3e-7:  # OpenCASCADE pads its boxes by 1e-7
            _make_solid(gmsh, kind, label)
    dim = 3 if model.getEntities(3) else 2
    if kind != "geo":
        share_faces(model, dim)
    return dim


def _make_solid(gmsh: Gmsh, kind: str, label: str) -> None:
    """Sew loose faces, as found in IGES files, into solids. Raise if they do not close."""
    model = gmsh.model
    if kind != "geo" and sew(gmsh):
        faces = model.getBoundary(model.getEntities(3), False, False)
        rim = model.getBoundary(faces, True, False) if faces else []
        if faces and all(is_a_pole(model, tag) for _, tag in rim):
            return
    raise ValueError(
        f"{label} is an open surface: it encloses no solid, and does not lie in the xy-plane. "
        "Close it and export it as a solid (in a .geo file, add the Volume)."
    )


def scaling_factor(gmsh: Gmsh, label: str) -> float:
    """Return the ``Mesh.ScalingFactor`` that a script has set, after checking it."""
    factor = gmsh.option.getNumber("Mesh.ScalingFactor")
    if not 0 < factor < np.inf:
        raise ValueError(f"{label} sets Mesh.ScalingFactor to {factor:g}. Make it positive.")
    return factor


def _size_at_tips(model: Model) -> float:
    """Return a minimum cell size if the model has a tip, such as that of a cone, and else 0.

    Curvature is infinite at a tip, so gmsh would otherwise refine there without limit.
    """
    sizes = []
    for _, curve in model.getEntities(1):
        if sides_of(model, 1, curve).max() > POINT:
            continue
        for face in model.getAdjacencies(1, curve)[0].tolist():
            if model.getType(2, face) != "Sphere":
                sizes.append(sides_of(model, 2, face).max())
    return min(sizes, default=0.0) / 20


def generate(
    gmsh: Gmsh, dim: int, h: float | None, max_cells: int, edits: Edits, plan: Plan
) -> None:
    """Mesh the model, or keep the mesh that a script has generated and changed.

    Raises:
        TooManyCells: If the mesh would exceed ``max_cells``.
        ValueError: If ``h`` is given, but the script's changes cannot be repeated on a new mesh.
    """
    model = gmsh.model
    is_new = h is not None or plan.copies
    if edits.unrepeatable:
        if h is not None:
            raise ValueError(
                "h asks for a new mesh, but the script builds its own mesh with "
                f"{edits.unrepeatable[0]}, which cannot be done again on a new one. Leave h out, "
                "and set the sizes in the script."
            )
        if not element_count(model, dim):
            _ask_for_simplices(gmsh)
            model.mesh.generate(dim)
    elif is_new or not edits.commands or not _is_meshed(model, dim) or _size_at_tips(model):
        refinements = edits.refinements(gmsh, dim)
        _mesh_anew(gmsh, dim, h, max_cells, refinements, plan)
        edits.repeat(model, refinements)
    check_count(element_count(model, dim), max_cells)


def _is_meshed(model: Model, dim: int) -> bool:
    """Return whether every solid (in 2D, surface) has cells.

    Compound surfaces are skipped, because their cells belong to their members.
    """
    return all(element_count(model, dim, tag) for _, tag in model.getEntities(dim) if tag < OFFSET)


def _ask_for_simplices(gmsh: Gmsh) -> None:
    """Reset the options that would make gmsh generate higher-order or non-simplex cells."""
    option = gmsh.option
    for name, value in _PLAIN_CELLS.items():
        option.setNumber(name, value)
    if option.getNumber("Mesh.SubdivisionAlgorithm") != _BARYCENTRIC:
        option.setNumber("Mesh.SubdivisionAlgorithm", 0)


def _mesh_anew(
    gmsh: Gmsh, dim: int, h: float | None, max_cells: int, refinements: int, plan: Plan
) -> None:
    """Mesh the model from scratch.

    Raises:
        TooManyCells: If the mesh would exceed ``max_cells`` after ``refinements`` uniform
            refinements.
    """
    model = gmsh.model
    option = gmsh.option
    _ask_for_simplices(gmsh)
    has_own_fields = len(model.mesh.field.list()) > 0
    children = 2 ** (dim * refinements)
    subdivided = dim + 1 if option.getNumber("Mesh.SubdivisionAlgorithm") else 1
    size = _set_sizes(gmsh, h)
    at_size_one = cells_of_size_one(model, dim) * children * subdivided
    check_count(at_size_one / size**dim, max_cells)
    check_count(children * cells_on_faces(model, dim, plan.face_sizes), max_cells)
    motions = _in_the_files_units(gmsh, plan)
    if plan.copies and dim == 3:
        add_missing_corners(model, motions)
    copies = PeriodicCopies(model, dim, motions if plan.copies else [])
    follow(gmsh, plan, motions)
    set_time_limit(gmsh, max_cells / 10)
    mesh_edges(gmsh)
    if dim == 2 and plan.may_grade and grade_around_short_segments(gmsh):
        model.mesh.clear()
        mesh_edges(gmsh)
    copies.copy_curves()

    segments = model.mesh.getElementsByType(1)[0]
    lengths = model.mesh.getElementQualities(segments, "volume") if len(segments) else segments
    if dim == 3 and len(segments) ** 2 > max_cells:
        check_bends(gmsh, max_cells / children)
    if plan.may_grade and plan.graded and dim == 3 and len(segments) > _MANY_SEGMENTS:
        grade(gmsh)
    # Sizes spread inward from the curves, so their longest segment bounds the cells' size.
    if len(segments) and option.getNumber("Mesh.MeshSizeExtendFromBoundary") > 0:
        check_count(at_size_one / lengths.max() ** dim, max_cells)
    set_time_limit(gmsh, max_cells if has_own_fields else work(model, dim, lengths, max_cells))

    if not (plan.in_steps or plan.copies) or subdivided > 1:  # gmsh would subdivide after each step
        mesh_at_once(gmsh, dim)
    else:
        mesh_faces(gmsh)
        if dim == 3:
            copies.copy_faces()
            check_count(children * element_count(model, 2), max_cells)  # a cell for each facet
            mesh_solids(gmsh, merge=plan.merges)
    set_time_limit(gmsh, math.inf)
    check_count(children * element_count(model, dim), max_cells)


def _in_the_files_units(gmsh: Gmsh, plan: Plan) -> list[Array]:
    """Return the motions of a plan for the model's coordinates."""
    scale = plan.scale * gmsh.option.getNumber("Mesh.ScalingFactor")
    return [rescaled(motion, 1 / scale) for motion in plan.motions]


def _set_sizes(gmsh: Gmsh, h: float | None) -> float:
    """Set gmsh's size options from ``h`` and the model's tips. Return the largest cell size."""
    model = gmsh.model
    option = gmsh.option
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
    elif h is not None:  # otherwise gmsh limits the size to a tenth of the part's size
        option.setNumber("Mesh.MeshSizeFromPoints", 0)
    return size * option.getNumber("Mesh.MeshSizeFactor")
