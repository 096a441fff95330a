"""The public readers."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .._boundary.mapping.maps import ProjectedMap
from .._boundary.mesh_data import MeshData
from .._boundary.record import Markings
from .._boundary.true_boundary import TrueBoundary, boundary_of, tagged_facets
from .._support.parallel import collective, extent, on_root
from .._support.reporting import logger, warn
from ._cad.matching import match
from ._cad.misfit_errors import naming_the_face
from ._cells.extract import Extracted, extract
from ._distribute import Distributed, Partitioner
from ._geo.compounds import physical_groups
from ._gmsh.files import FilePath, clean_copy
from ._gmsh.model import MeshedModel, Sizes, read_faces, with_faces
from ._gmsh.session import Model, gmsh_session
from ._interiors import Matched
from ._meshing.attempts import best_mesh
from ._meshing.trial import MeshAssessment


def model_to_mesh(
    model: Model, comm: MPI.Comm, rank: int, gdim: int = 3, partitioner: Partitioner = None
) -> MeshData:
    """The mesh of a gmsh model, with its CAD faces as the true boundary. Collective.

    The faces are copied, so the result outlives ``gmsh.clear`` and ``gmsh.finalize``. The model is
    only read. Cells of higher order are straightened, and all are cut into simplices.

    Args:
        model: ``gmsh.model``, with a 2D or 3D mesh. It counts on ``rank`` only.
        comm: The communicator of the new mesh.
        rank: The rank that has the model.
        gdim: As in DOLFINx. A mesh in the xy-plane always gives a 2D mesh.
        partitioner: As in DOLFINx. By default there are no ghost cells.
    """
    part = None
    with collective(comm):
        if comm.rank == _checked_rank(rank, comm):
            data = _checked_dimension(extract(model), gdim)
            _log_cut(data)
            part = with_faces(model, data, physical_groups(model), 1.0)
    return _distribute_part(comm, rank, part, partitioner, "The model")


def read_cad(
    path: FilePath,
    comm: MPI.Comm,
    *,
    h: float | None = None,
    cells_per_turn: int = 12,
    scale: float = 1.0,
    max_cells: int = 5_000_000,
    partitioner: Partitioner = None,
    rounds: int = 4,
) -> MeshData:
    """Mesh a STEP, IGES, BREP or ``.geo`` file, and keep its faces. Collective.

    Rank 0 reads and meshes the file. If gmsh fails, it tries remedies and logs those that worked.
    A ``.geo`` file is a script that can run any command: read only those that you trust.

    Args:
        path: The file. It holds solids, or faces in the xy-plane.
        comm: The communicator of the new mesh.
        h: The largest cell size, in the units of the mesh. By default what a ``.geo`` file asks
            for, or else a tenth of the part's size.
        cells_per_turn: How many cells go around a full circle, or 0 to ignore curvature.
        scale: A factor on all lengths. STEP and IGES files are read in millimetres, whatever their
            own unit, so 0.001 gives a mesh in metres. It multiplies a ``.geo`` file's
            ``Mesh.ScalingFactor``.
        max_cells: Sizes that would give more cells are refused.
        partitioner: As for ``dolfinx.mesh.create_mesh``. By default there are no ghost cells.
        rounds: How often the part may be meshed again, with smaller cells where facets do not fit
            their face or are too coarse for it. Those that still do not fit stay flat.
    """
    alone = comm.size == 1
    trial = None
    with collective(comm):
        _check_positive(h=1 if h is None else h, scale=scale, max_cells=max_cells)
        if cells_per_turn < 0:
            raise ValueError(f"cells_per_turn must be zero or more, not {cells_per_turn}.")
        if not isinstance(rounds, int | np.integer) or rounds < 0:
            raise ValueError(f"rounds must be a whole number, zero or more, not {rounds!r}.")
        if comm.rank == 0:
            sizes = Sizes(h, cells_per_turn, scale, max_cells)
            trial_on = (comm, partitioner) if alone else (MPI.COMM_SELF, None)
            trial = best_mesh(path, sizes, rounds, *trial_on)
    label = Path(path).name
    if trial:
        _log_cut(trial.part.data)
    if flat := comm.bcast(trial and trial.share and _left_flat(label, trial)):
        warn(flat)
    if alone and trial and trial.data and not trial.part.straddled:
        for message in trial.warnings:
            warn(message)
        return trial.data
    part = trial.part if trial else None
    del trial  # and with it the mesh on rank 0 alone
    return _distribute_part(comm, 0, part, partitioner, label)


def _left_flat(label: str, trial: MeshAssessment) -> str:
    assert trial.part.straight is not None
    return (
        f"Some facets of {label} are left flat: {len(trial.part.straight)}, with "
        f"{100 * trial.share:.2g} % of the area. The order is two near them. For instance, "
        f"{trial.misfit}. Try another h or more rounds, or repair that face in your CAD program."
    )


def read_from_msh(
    path: FilePath,
    comm: MPI.Comm,
    rank: int = 0,
    gdim: int = 3,
    partitioner: Partitioner = None,
    *,
    cad: FilePath | None = None,
    scale: float = 1.0,
) -> MeshData:
    """Read a gmsh mesh file, version 2.2 or 4.1, and find its true boundary. Collective.

    The boundary is the CAD file's if there is one, else the surface of a higher-order mesh, else
    what :meth:`TrueBoundary.from_mesh <pefem_dolfinx.TrueBoundary.from_mesh>` recovers.
    Quadrilaterals, hexahedra, prisms and pyramids are cut into simplices, with their tags.

    Args:
        path: The file.
        comm: The communicator of the new mesh.
        rank: The rank that reads.
        gdim: As in DOLFINx. A mesh in the xy-plane always gives a 2D mesh.
        partitioner: As in DOLFINx. By default there are no ghost cells.
        cad: The CAD file of the same part.
        scale: The factor that takes the CAD file's lengths to the mesh's.
    """
    data = faces = None
    with collective(comm):
        if comm.rank == _checked_rank(rank, comm):
            with clean_copy(path, "msh") as copy, gmsh_session(Path(path).name) as gmsh:
                gmsh.merge(copy)
                data = _checked_dimension(extract(gmsh.model), gdim)
            _log_cut(data)
            if cad is not None:
                _check_positive(scale=scale)
                size = float(np.linalg.norm(np.ptp(data.x, axis=0)))
                faces = read_faces(cad, data.tdim, scale, size)
    whole = Distributed(comm, rank, data, partitioner)
    faces = comm.bcast(faces, root=rank)
    if faces is None:
        return whole.without_cad()
    with naming_the_face(Path(path).name, whole.facets, whole.tags):
        return whole.matched(faces)


def boundary_from_cad(
    msh: mesh.Mesh, path: FilePath, facet_tags: mesh.MeshTags | None = None, *, scale: float = 1.0
) -> TrueBoundary:
    """The true boundary of any DOLFINx mesh, from the CAD file of its part. Collective.

    Facets are matched to faces by position, and so are those of interfaces, once
    :func:`~pefem_dolfinx.split_regions` asks for them.

    Args:
        msh: The mesh, for instance from an XDMF file.
        path: The CAD file.
        facet_tags: Tags for the report, and for :func:`~pefem_dolfinx.refine` to carry over.
        scale: The factor that takes the CAD file's lengths to the mesh's.
    """
    facets = tagged_facets(msh, facet_tags)[0]
    _check_positive(scale=scale)
    size = extent(msh.comm, msh.geometry.x)
    cad = on_root(msh.comm, lambda: read_faces(path, facets.tdim, scale, size))
    labels = match(facets, cad)
    with naming_the_face(Path(path).name, facets, labels):
        eta = ProjectedMap(facets, cad.faces, labels)
        return boundary_of(eta, Markings(facet_tags, interior=Matched(cad)))


def _distribute_part(
    comm: MPI.Comm, root: int, part: MeshedModel | None, partitioner: Partitioner, label: str
) -> MeshData:
    """Collective. ``part`` counts on ``root`` only."""
    if faces := comm.bcast(part and part.straddled, root=root):
        warn(
            f"The facets of a compound straddle the faces {faces}, which differ in shape or "
            "physical group. The boundary is only approximate along their seams. Mesh without "
            "the compound."
        )
    data, straight = (part.data, part.straight) if part else (None, None)
    whole = Distributed(comm, root, data, partitioner)
    if (cad := comm.bcast(part and part.cad, root=root)) is None:
        return whole.without_cad()
    with naming_the_face(label, whole.facets, whole.tags):
        return whole.on_faces(cad, whole.labels(cad, straight))


def _log_cut(data: Extracted) -> None:
    if data.cut:
        logger.warning(
            "The mesh's %s were cut into simplices, with their tags. It now has %d %s.",
            " and ".join(f"{count} {name}" for name, count in data.cut.items()),
            len(data.elements[data.tdim].vertices),
            "triangles" if data.tdim == 2 else "tetrahedra",
        )


def _checked_dimension(data: Extracted, gdim: int) -> Extracted:
    if gdim not in (data.tdim, 3):
        raise ValueError(f"gdim is {gdim}, but the mesh is {data.tdim}D. Leave gdim out.")
    return data


def _checked_rank(rank: int, comm: MPI.Comm) -> int:
    if rank not in range(comm.size):
        raise ValueError(f"rank must be from 0 to {comm.size - 1}, not {rank!r}.")
    return rank


def _check_positive(**numbers: float) -> None:
    for name, value in numbers.items():
        if not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
