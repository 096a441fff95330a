"""Obtain the mesh and the CAD faces of a gmsh model or a CAD file, on one rank."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._boundary.selection.names import GroupsAndSolids, Levels
from ..._support.arrays import Array
from ..._support.reporting import logger
from .._cad.cad import Cad, copy_cad, has_cad, have_one_shape
from .._cad.matching import carries
from .._cells.extract import Extracted, extract
from .._geo.compounds import Groups, compounds, in_the_same_groups, physical_groups
from .._geo.edits import Edits, edits_of
from .._geo.sizes import sets_sizes
from .._meshing.counts import TooManyCells
from .._meshing.face_sizes import FaceSizes, entity_sizes
from .._meshing.meshing import generate, load, scaling_factor
from .._meshing.plan import Plan, Repair
from .._repair.mesh_failures import Failure
from .._repair.repairs import Origins, repair
from .files import FilePath, cad_format, clean_copy, script_commands
from .session import Model, gmsh_session, set_time_limit
from .solid_names import solid_names

_REPAIR_COST_IN_CELLS = 300_000  # meshing this many cells takes as long as the slowest repair


@dataclass(frozen=True)
class MeshedModel:
    """A mesh and its geometry.

    Attributes:
        data: The mesh.
        cad: The CAD faces of the mesh, or ``None`` if they are not known.
        straddled: The members of compounds whose facets span faces of different shapes or physical
            groups.
        scale: The factor that converts the model's lengths to the units of the mesh.
        straight: The vertices ``(n, tdim)`` of the facets that stay flat because they do not fit
            their faces.
    """

    data: Extracted
    cad: Cad | None
    straddled: list[int]
    scale: float
    straight: Array | None = None

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.data.elements[self.data.tdim].vertices)


@dataclass(frozen=True)
class Sizes:
    """The arguments of ``read_cad`` that decide the mesh."""

    h: float | None
    cells_per_turn: int
    scale: float
    max_cells: int
    of_faces: FaceSizes


def with_faces(
    model: Model,
    data: Extracted,
    groups: Groups,
    scale: float,
    copied: Cad | None = None,
    solids: dict[int, Levels] | None = None,
) -> MeshedModel:
    """Combine a model's mesh with copies of the CAD faces that its facets belong to.

    ``copied`` is an earlier copy of the faces, which is reused if it covers the same entities.
    ``solids`` are the names of the solids from before a repair. By default, the present ones.
    """
    dim = data.tdim
    if not any(of_dim == dim for of_dim, _ in groups):  # the cell tags are the solids' numbers
        data = _with_names(data, solids or solid_names(model, dim))
    tags = np.unique(data.elements[dim - 1].entity).tolist()
    face_of = {tag: tag for tag in tags}
    straddled = []
    for compound, members in compounds(model, dim - 1).items():
        carriers = [compound] if dim == 2 else members  # the entities that its facets belong to
        if not face_of.keys() & carriers:  # the mesh does not use this compound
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


def _with_names(data: Extracted, solids: dict[int, Levels]) -> Extracted:
    """Add the names of the solids that have cells, if any of them has a name."""
    entities = np.unique(data.elements[data.tdim].entity).tolist()
    tags = [data.group_of[data.tdim].get(entity, entity) for entity in entities]
    meshed = {tag: solids.get(tag, ()) for tag in tags}
    if not any(meshed.values()):
        return data
    return replace(data, names=GroupsAndSolids(data.names, meshed))


class Mesher:
    """Meshes one CAD file repeatedly, each time in a new gmsh process.

    Attributes:
        label: The name of the file.
        is_a_script: Whether the file is a ``.geo`` script.
        takes_sizes: Whether a ``Plan`` can change the mesh. It cannot if a script changes its own
            mesh or defines size fields.
        has_own_sizes: Whether the file is a script that sets cell sizes, or changes its mesh.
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
        self.has_own_sizes = False

    def mesh(self, plan: Plan) -> MeshedModel:
        """Mesh the file according to a plan.

        If a script's compounds make gmsh fail, or merge faces of different shapes or groups, the
        file is meshed again without them.
        """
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

    def _check_takes_sizes(self) -> None:
        if not self.takes_sizes:
            raise ValueError(
                f"face_sizes cannot act on {self.label}, which has size fields of its own or "
                "changes its own mesh. Set the sizes of those faces in the script."
            )

    def _meshed(self, plan: Plan) -> MeshedModel:
        """Run one meshing attempt in a new gmsh process."""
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
            solids = solid_names(model, dim)
            if plan.repairs:
                set_time_limit(gmsh, _REPAIR_COST_IN_CELLS)
            origins = repair(model, dim, plan.repairs)
            scale = sizes.scale * scaling_factor(gmsh, label)
            edits = edits_of(model, self._path) if self.is_a_script else Edits()
            self.takes_sizes = not (edits.commands or len(model.mesh.field.list()))
            if self.is_a_script:
                self.has_own_sizes = not self.takes_sizes or sets_sizes(gmsh, self._path)
            groups = physical_groups(model)
            h = sizes.h and sizes.h / scale
            plan = replace(plan, may_grade=not self.has_own_sizes)
            if sizes.of_faces:
                self._check_takes_sizes()
                by_entity = entity_sizes(model, dim, sizes.of_faces, groups, origins)
                plan = replace(plan, face_sizes={e: size / scale for e, size in by_entity.items()})
            try:
                generate(gmsh, dim, h, sizes.max_cells, edits, plan)
            except Failure as failure:
                failure.tags = frozenset(origins.get(2, {}).get(f, f) for f in failure.faces)
                raise
            except TooManyCells as error:
                raise TooManyCells(f"{label}: {error}") from None
            data = _with_origins(extract(model, scale, groups), origins)
            part = with_faces(model, data, groups, scale, self._copies.get(plan.repairs), solids)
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
    """Tag the mesh of a repaired model with the entity numbers of the original file."""
    return replace(data, group_of=[origins.get(d, own) for d, own in enumerate(data.group_of)])


def read_faces(path: FilePath, dim: int, scale: float, mesh_size: float) -> Cad:
    """Copy the faces of a CAD file without meshing it.

    ``mesh_size`` is the diagonal of the bounding box of the mesh that the faces are for.
    """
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
                f"{label} contains no {dim}D part. Give the CAD file of this {dim}D mesh."
            )
        if (factor := scaling_factor(gmsh, label)) != 1:
            # gmsh applies the factor only when it saves, and the caller's scale may include it.
            # So apply it only if it brings the size of the part closer to the size of the mesh.
            ratio = mesh_size / (scale * _diagonal(model, dim - 1, tags))
            scale *= min((1.0, factor), key=lambda candidate: abs(np.log(ratio / candidate)))
        shared = frozenset(tag for tag in tags if len(model.getAdjacencies(dim - 1, tag)[0]) > 1)
        return replace(copy_cad(model, dim, {tag: tag for tag in tags}, scale), shared=shared)


def _diagonal(model: Model, dim: int, tags: list[int]) -> float:
    """Return the diagonal of the bounding box of some entities."""
    corners = np.reshape([model.getBoundingBox(dim, tag) for tag in tags], (-1, 3))
    return float(np.linalg.norm(np.ptp(corners, axis=0)))
