"""The mesh and the faces of a gmsh model or a CAD file, on one rank."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._support.arrays import Array
from ..._support.reporting import logger
from .._cad.cad import Cad, copy_cad, has_cad, have_one_shape
from .._cad.matching import carries
from .._cells.extract import Extracted, extract
from .._geo.compounds import Groups, compounds, in_the_same_groups, physical_groups
from .._geo.edits import Edits, edits_of
from .._meshing.counts import TooManyCells
from .._meshing.meshing import generate, load, scaling_factor
from .._meshing.plan import Plan, Repair
from .._repair.mesh_failures import Failure
from .._repair.repairs import Origins, repair
from .files import FilePath, cad_format, clean_copy, script_commands
from .session import Model, allow, gmsh_session

_LIKE_A_REPAIR = 300_000  # cells that take as long as the slowest repair


@dataclass(frozen=True)
class MeshedModel:
    """A mesh and its geometry.

    Attributes:
        data: The mesh.
        cad: Its faces, if they are known.
        straddled: The faces that a compound's facets straddle.
        scale: The factor from the model's lengths to the mesh's.
        straight: The vertices ``(n, tdim)`` of facets that are not to be put on their faces.
    """

    data: Extracted
    cad: Cad | None
    straddled: list[int]
    scale: float
    straight: Array | None = None

    @property
    def cells(self) -> int:
        """Their number."""
        return len(self.data.elements[self.data.tdim].vertices)


@dataclass(frozen=True)
class Sizes:
    """The arguments of ``read_cad`` that decide the mesh."""

    h: float | None
    cells_per_turn: int
    scale: float
    max_cells: int


def with_faces(
    model: Model, data: Extracted, groups: Groups, scale: float, copied: Cad | None = None
) -> MeshedModel:
    """Copy the faces that the facets of a model's mesh belong to, unless that has been done."""
    dim = data.tdim
    tags = np.unique(data.elements[dim - 1].entity).tolist()
    face_of = {tag: tag for tag in tags}
    straddled = []
    for compound, members in compounds(model, dim - 1).items():
        carriers = [compound] if dim == 2 else members  # the entities that would hold its facets
        if not face_of.keys() & carriers:  # the mesh does without it
            continue
        if in_the_same_groups(groups, dim - 1, members) and have_one_shape(model, dim, members):
            face_of |= dict.fromkeys(face_of.keys() & [compound, *members], members[0])
        else:
            straddled += members
    if copied is not None and copied.face_of == face_of:
        return MeshedModel(data, copied, straddled, scale)
    known = has_cad(model, dim, list(face_of.values()))
    return MeshedModel(
        data, copy_cad(model, dim, face_of, scale) if known else None, straddled, scale
    )


class Mesher:
    """Meshes one CAD file, each time in a fresh gmsh.

    Attributes:
        label: The file's name.
        is_a_script: Whether it is a ``.geo`` file.
        takes_sizes: Whether a plan can change the mesh. A script may have its own, or size fields.
    """

    def __init__(self, path: FilePath, sizes: Sizes) -> None:
        self._path = path
        self._sizes = sizes
        self._kind = cad_format(path)
        self.label = Path(path).name
        self.is_a_script = self._kind == "geo"
        self._compounds = True
        self._copies: dict[tuple[Repair, ...], Cad | None] = {}
        self.takes_sizes = True

    def mesh(self, plan: Plan) -> MeshedModel:
        """A script's compounds are left out if their mesh fails, or loses faces or tags."""
        try:
            part = self._meshed(plan)
        except RuntimeError as error:
            if not (self._compounds and self._has_compounds()):
                raise
            reason = f"with them {str(error).partition('. Open')[0]}"
        else:
            if not (self._compounds and part.straddled):
                return part
            faces = part.straddled
            reason = f"facets would straddle the faces {faces}, of different shapes or groups"
        logger.warning("%s is meshed without its compounds: %s.", self.label, reason)
        self._compounds = False
        return self._meshed(plan)

    def _has_compounds(self) -> bool:
        commands = script_commands(self._path) if self.is_a_script else ()
        return any(kind == "compound" for kind, _ in commands)

    def _meshed(self, plan: Plan) -> MeshedModel:
        kind = self._kind
        label = self.label
        sizes = self._sizes
        copy = clean_copy(self._path, kind, compounds=self._compounds)
        with copy as path, gmsh_session(label) as gmsh:
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", sizes.cells_per_turn)
            # The built-in kernel's curvature is noisy; gmsh would chase the noise for minutes.
            gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-4)
            dim = load(gmsh, path, kind, label)
            model = gmsh.model
            if plan.repairs:
                allow(gmsh, _LIKE_A_REPAIR)
            origins = repair(model, dim, plan.repairs)
            scale = sizes.scale * scaling_factor(gmsh, label)
            edits = edits_of(model, self._path) if self.is_a_script else Edits()
            self.takes_sizes = not (edits.commands or len(model.mesh.field.list()))
            groups = physical_groups(model)
            h = sizes.h and sizes.h / scale
            try:
                generate(gmsh, dim, h, sizes.max_cells, edits, plan)
            except Failure as failure:
                failure.tags = frozenset(origins.get(2, {}).get(f, f) for f in failure.faces)
                raise
            except TooManyCells as error:
                raise TooManyCells(f"{label}: {error}") from None
            data = _with_origins(extract(model, scale, groups), origins)
            part = with_faces(model, data, groups, scale, self._copies.get(plan.repairs))
        self._copies = {plan.repairs: part.cad}
        if part.data.tdim != dim:
            raise RuntimeError(f"gmsh could not fill {label} with cells. Try a smaller h.")
        if "TransformMesh" in edits.commands and part.cad and not carries(part.cad, part.data):
            logger.warning(
                "TransformMesh has moved the mesh of %s off its faces, so the boundary is "
                "recovered from the vertices. To keep the faces, transform the geometry instead.",
                label,
            )
            return replace(part, cad=None)
        return part


def _with_origins(data: Extracted, origins: Origins) -> Extracted:
    """The mesh of a repaired model, tagged with the numbers that the file itself gives."""
    return replace(data, group_of=[origins.get(d, own) for d, own in enumerate(data.group_of)])


def read_faces(path: FilePath, dim: int, scale: float, mesh_size: float) -> Cad:
    """The faces of a CAD file, for a mesh whose box has the diagonal ``mesh_size``."""
    kind = cad_format(path)
    label = Path(path).name
    with clean_copy(path, kind, compounds=False) as copy, gmsh_session(label) as gmsh:
        found = load(gmsh, copy, kind, label)
        model = gmsh.model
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
