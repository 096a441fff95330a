"""The mesh and the faces of a gmsh model or a CAD file, on one rank."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._support.reporting import logger
from ._cad import Cad, copy_cad, has_cad, have_one_shape
from ._compounds import Groups, compounds, in_the_same_groups, physical_groups
from ._edits import Edits, edits_of
from ._extract import Extracted, extract
from ._files import FilePath, cad_format, clean_copy, script_commands
from ._matching import carries
from ._meshing import generate, load, scaling_factor
from ._session import Model, gmsh_session


@dataclass(frozen=True)
class Part:
    """A mesh, its faces if they are known, and the faces that a compound's facets straddle."""

    data: Extracted
    cad: Cad | None
    straddled: list[int]


@dataclass(frozen=True)
class Sizes:
    """The arguments of ``read_cad`` that decide the mesh."""

    h: float | None
    cells_per_turn: int
    scale: float
    max_cells: int


def with_faces(model: Model, data: Extracted, groups: Groups, scale: float) -> Part:
    """Copy the faces that the facets of a model's mesh belong to."""
    dim = data.tdim
    tags = np.unique(data.elements[dim - 1].entity).tolist()
    face_of, straddled = {tag: tag for tag in tags}, []
    for compound, members in compounds(model, dim - 1).items():
        carriers = [compound] if dim == 2 else members  # the entities that would hold its facets
        if not face_of.keys() & carriers:  # the mesh does without it
            continue
        if in_the_same_groups(groups, dim - 1, members) and have_one_shape(model, dim, members):
            face_of |= dict.fromkeys(face_of.keys() & [compound, *members], members[0])
        else:
            straddled += members
    known = has_cad(model, dim, list(face_of.values()))
    return Part(data, copy_cad(model, dim, face_of, scale) if known else None, straddled)


def mesh_file(path: FilePath, sizes: Sizes) -> Part:
    """Mesh a CAD file. Compounds are left out if their mesh fails, or loses faces or tags."""
    scripted = cad_format(path) == "geo"
    try:
        part = _meshed(path, sizes, compounds=True)
    except RuntimeError as error:
        if not (scripted and any(kind == "compound" for kind, _ in script_commands(path))):
            raise
        reason = f"with them {str(error).partition('. Open')[0]}"
    else:
        if not part.straddled:
            return part
        reason = f"facets would straddle the faces {part.straddled}, of different shapes or groups"
    logger.warning("%s is meshed without its compounds: %s.", Path(path).name, reason)
    return _meshed(path, sizes, compounds=False)


def _meshed(path: FilePath, sizes: Sizes, *, compounds: bool) -> Part:
    kind, label = cad_format(path), Path(path).name
    with clean_copy(path, kind, compounds=compounds) as copy, gmsh_session(label) as gmsh:
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", sizes.cells_per_turn)
        # The built-in kernel's curvature is noisy; gmsh would chase the noise for minutes.
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-4)
        dim, model = load(gmsh, copy, kind, label), gmsh.model
        scale = sizes.scale * scaling_factor(gmsh, label)
        edits = edits_of(model, path) if kind == "geo" else Edits()
        groups = physical_groups(model)
        generate(gmsh, dim, None if sizes.h is None else sizes.h / scale, sizes.max_cells, edits)
        part = with_faces(model, extract(model, scale, groups), groups, scale)
    if part.data.tdim != dim:
        raise RuntimeError(f"gmsh could not fill {label} with cells. Try a smaller h.")
    if "TransformMesh" in edits.commands and part.cad and not carries(part.cad, part.data):
        logger.warning(
            "TransformMesh has moved the mesh of %s off its faces, so the boundary is recovered "
            "from the vertices. To keep the faces, transform the geometry instead.",
            label,
        )
        return replace(part, cad=None)
    return part


def read_faces(path: FilePath, dim: int, scale: float, mesh_size: float) -> Cad:
    """The faces of a CAD file, for a mesh whose box has the diagonal ``mesh_size``."""
    kind, label = cad_format(path), Path(path).name
    with clean_copy(path, kind, compounds=False) as copy, gmsh_session(label) as gmsh:
        found, model = load(gmsh, copy, kind, label), gmsh.model
        if model.getNumberOfPartitions():
            model.mesh.unpartition()
        tags = [tag for _, tag in model.getEntities(dim - 1)]
        if found != dim or not has_cad(model, dim, tags):
            raise ValueError(
                f"{label} holds no {dim}D part. Give the CAD file of this {dim}D mesh."
            )
        if (factor := scaling_factor(gmsh, label)) != 1:
            # gmsh applies the factor only when it saves, and the caller's scale may hold it too.
            # So take it only if it brings the part nearer to the mesh's size.
            ratio = mesh_size / (scale * _diagonal(model, dim - 1, tags))
            scale *= min((1.0, factor), key=lambda candidate: abs(np.log(ratio / candidate)))
        shared = frozenset(tag for tag in tags if len(model.getAdjacencies(dim - 1, tag)[0]) > 1)
        return replace(copy_cad(model, dim, {tag: tag for tag in tags}, scale), shared=shared)


def _diagonal(model: Model, dim: int, tags: list[int]) -> float:
    """That of the box around some entities."""
    corners = np.reshape([model.getBoundingBox(dim, tag) for tag in tags], (-1, 3))
    return float(np.linalg.norm(np.ptp(corners, axis=0)))
