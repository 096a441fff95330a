"""The public readers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from numbers import Real
from pathlib import Path
from typing import Any, ParamSpec

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from .._boundary.alike.periods import Period, Periodic, periods_of
from .._boundary.diagnosis.coarseness import without_gap_warnings
from .._boundary.mapping.maps import ProjectedMap
from .._boundary.mesh_data import MeshData
from .._boundary.record import Markings
from .._boundary.selection.face_set import FaceSet
from .._boundary.true_boundary import TrueBoundary, boundary_of, pack, tagged_facets, unpack
from .._remeshing.symmetrize import symmetrize
from .._support.arrays import Array
from .._support.parallel import collective, extent, on_root
from .._support.reporting import logger, unwarned, warn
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
from ._meshing.face_sizes import FaceSizes
from ._meshing.own_motions import motions_of_file, motions_of_model
from ._meshing.trial import MeshAssessment

_Arguments = ParamSpec("_Arguments")
_SAMPLE_CELLS = 100_000  # a sample mesh may have this many cells, whatever max_cells is


def model_to_mesh(
    model: Model,
    comm: MPI.Comm,
    rank: int,
    gdim: int = 3,
    partitioner: Partitioner = None,
    dtype: npt.DTypeLike | None = None,
    max_facet_to_cell_links: int | None = 2,
) -> MeshData:
    """Create a mesh from a gmsh model, with the model's CAD faces as true boundary. Collective.

    The faces are copied, so the result stays valid after ``gmsh.clear`` and ``gmsh.finalize``. The
    model is not modified. Higher-order cells are straightened, and quadrilaterals, hexahedra,
    prisms and pyramids are cut into simplices. If the model has a mesh but no CAD faces, the
    boundary is found as in :func:`read_from_msh`. :func:`~pefem_dolfinx.refine` keeps the model's
    periodic faces alike.

    Args:
        model: ``gmsh.model``, with a 2D or 3D mesh. It is used on ``rank`` only.
        comm: The MPI communicator of the new mesh.
        rank: The rank that has the model.
        gdim: The geometric dimension, accepted as in DOLFINx. It must be 3 or the dimension of the
            cells. A mesh in the xy-plane always gives a 2D mesh.
        partitioner: The cell partitioner, as for ``dolfinx.mesh.create_mesh``. By default there are
            no ghost cells.
        dtype: The type of the coordinates, accepted as in DOLFINx. It must be ``float64``, which is
            the default.
        max_facet_to_cell_links: Accepted as in DOLFINx, and not used. Only a branching surface has
            more than two cells at a facet, and surfaces in space are not supported.

    Returns:
        A :class:`~pefem_dolfinx.MeshData` with the mesh, its tags and its true boundary.

    Raises:
        ValueError: If ``rank``, ``gdim`` or ``dtype`` is invalid, the model has no 2D or 3D mesh,
            the mesh is a surface in space or has cells that cannot be used, or a CAD face does not
            fit its facets.

    Example:
        Mesh an ellipse with the semi-axes 2 and 1, and compute its area, which is 2π.

        >>> import gmsh
        >>> gmsh.initialize()
        >>> surface = gmsh.model.occ.addDisk(0, 0, 0, 2, 1)
        >>> gmsh.model.occ.synchronize()
        >>> gmsh.model.mesh.generate(2)
        >>> data = pefem.io.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0)
        >>> gmsh.finalize()
        >>> area = pefem.integrate(1 * ufl.dx(data.mesh), data.boundary)
        >>> print(f"{area.real / np.pi:.6f}")
        2.000000
    """
    part = None
    motions: tuple[Array, ...] = ()
    with collective(comm):
        if np.dtype(dtype) != np.float64:
            raise ValueError(
                f"dtype is {np.dtype(dtype)}, but PE-FEM needs real coordinates in double "
                "precision. Leave dtype out, or pass np.float64."
            )
        if comm.rank == _checked_rank(rank, comm):
            data = _checked_dimension(extract(model), gdim)
            _log_cut(data)
            part = with_faces(model, data, physical_groups(model), 1.0)
            motions = motions_of_model(model, data.tdim)
    result = _distribute_part(comm, rank, part, partitioner, "The model")
    return _with_motions(result, comm.bcast(motions, root=rank))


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
    symmetric: bool = False,
    face_sizes: Mapping[int | str | FaceSet, float] | None = None,
    periodic: Periodic = None,
) -> MeshData:
    """Mesh a STEP, IGES, BREP or ``.geo`` file, with its faces as the true boundary. Collective.

    Rank 0 reads and meshes the file, with gmsh in a separate process. If gmsh fails, the reader
    tries remedies such as smaller cells or another algorithm, and logs the ones that worked.

    A ``.geo`` file is a script that can run any command. Read only scripts that you trust.

    Args:
        path: The CAD file. It must contain solids, or faces in the xy-plane.
        comm: The MPI communicator of the new mesh.
        h: The largest cell size, in the units of the mesh. The default is the size that a ``.geo``
            file sets, or otherwise a tenth of the size of the part.
        cells_per_turn: The number of cells around a full circle, or 0 to ignore curvature.
        scale: A factor applied to all lengths. STEP and IGES files are read in millimetres,
            whatever unit they declare, so 0.001 gives a mesh in metres. It multiplies a ``.geo``
            file's ``Mesh.ScalingFactor``.
        max_cells: The limit on the number of cells. Sizes that would exceed it raise an error.
        partitioner: The cell partitioner, as for ``dolfinx.mesh.create_mesh``. By default there are
            no ghost cells.
        rounds: How many times the part may be meshed again, with smaller cells where facets do not
            fit their CAD face or are too coarse for its curvature. Facets that still do not fit
            stay flat, with an :class:`~pefem_dolfinx.AccuracyWarning`.
        symmetric: Whether to pass the result through :func:`~pefem_dolfinx.symmetrize`, so that
            problems on it use the symmetric form.
        face_sizes: A dict from faces to the largest cell size on them, in the units of the mesh.
            A key is a facet tag, the name of a physical group, or a selection from
            :meth:`~pefem_dolfinx.MeshData.faces` on another mesh of the file, which stands for its
            tags. The cells grow with the distance from these faces.
        periodic: The faces to mesh alike, for :func:`~pefem_dolfinx.periodicbc`. Axes such as
            ``"xy"`` stand for the opposite sides of a box. Otherwise give a list, with an entry for
            each pair of sides: a translation in the units of the mesh, a rigid motion as a 4 × 4
            matrix, or a pair ``(faces, source)``, whose translation or rotation is then found. Each
            side of a pair is a name, a list of tags and names, or a selection on another mesh of
            the file with the same ``scale``. :func:`~pefem_dolfinx.refine` keeps these faces alike,
            and also those that a script makes ``Periodic``.

    Returns:
        A :class:`~pefem_dolfinx.MeshData` with the mesh, its tags and its true boundary.

    Raises:
        FileNotFoundError: If the file does not exist.
        ValueError: If an argument is out of range or names an unknown face, the file is damaged or
            in an unknown format, it contains no solid and no face in the xy-plane, the mesh would
            exceed ``max_cells``, more than 5 % of the boundary does not fit its CAD faces,
            periodic faces are not congruent, or ``symmetric`` is true and the mesh cannot be
            inscribed.
        RuntimeError: If gmsh fails and no remedy helps.
        ImportError: If gmsh is not installed or does not start.

    Example:
        Mesh the annulus between the radii 1 and 2, and compute its area, which is 3π.

        >>> data = pefem.io.read_cad("demos/geometry/annulus.geo", MPI.COMM_WORLD, h=0.5)
        >>> sorted(data.physical_groups)
        ['inner', 'outer']
        >>> area = pefem.integrate(1 * ufl.dx(data.mesh), data.boundary)
        >>> print(f"{area.real / np.pi:.8f}")
        3.00000000
    """
    with collective(comm):
        _check_positive(h=1 if h is None else h, scale=scale, max_cells=max_cells)
        if not isinstance(cells_per_turn, Real) or not 0 <= cells_per_turn < np.inf:
            raise ValueError(f"cells_per_turn must be zero or more, not {cells_per_turn!r}.")
        if not isinstance(rounds, int | np.integer) or rounds < 0:
            raise ValueError(f"rounds must be a whole number, zero or more, not {rounds!r}.")
        if not isinstance(symmetric, bool | np.bool_):
            raise ValueError(f"symmetric must be True or False, not {symmetric!r}.")
        of_faces = _by_tag({} if face_sizes is None else face_sizes)
    sizes = Sizes(h, cells_per_turn, scale, max_cells, of_faces)
    periods = periods_of(periodic, lambda: _sample(path, comm, sizes, rounds))
    if not symmetric:
        return _meshed(path, comm, sizes, rounds, periods, partitioner)
    with without_gap_warnings():
        data = _meshed(path, comm, sizes, rounds, periods, partitioner)
    return symmetrize(data.boundary)


def _sample(path: FilePath, comm: MPI.Comm, sizes: Sizes, rounds: int) -> MeshData:
    """Return a coarse mesh of a file, on which its periodic faces can be measured. Collective."""
    h = None if sizes.cells_per_turn else sizes.h  # without curvature, only h resolves the faces
    coarse = replace(sizes, h=h, max_cells=max(sizes.max_cells, _SAMPLE_CELLS), of_faces=[])
    with unwarned():
        return _meshed(path, comm, coarse, rounds, (), None)


def _with_motions(data: MeshData, motions: tuple[Array, ...]) -> MeshData:
    """Let the boundary of a mesh know the motions between its periodic faces. Collective."""
    if not motions:
        return data
    record = unpack(data.boundary)
    markings = replace(record.markings, motions=motions)
    return replace(data, boundary=pack(replace(record, markings=markings)))


def _by_tag(face_sizes: Mapping[int | str | FaceSet, float]) -> FaceSizes:
    """Check the user's sizes, and replace each selection of faces by its tags."""
    if not isinstance(face_sizes, Mapping):
        raise ValueError("face_sizes must be a dict from faces to cell sizes, such as {7: 0.5}.")
    pairs: FaceSizes = []
    for key, size in face_sizes.items():
        _check_positive(**{"Each of face_sizes": size})
        tags = key.tags if isinstance(key, FaceSet) else (key,)
        if not tags:
            raise ValueError("Some faces of face_sizes have no tag. Give them a physical group.")
        pairs += [(tag, float(size)) for tag in tags]
    return pairs


def _meshed(
    path: FilePath,
    comm: MPI.Comm,
    sizes: Sizes,
    rounds: int,
    periods: Sequence[Period],
    partitioner: Partitioner,
) -> MeshData:
    """Mesh a file on rank 0, and distribute the mesh with its true boundary. Collective."""
    alone = comm.size == 1
    trial = None
    with collective(comm):
        if comm.rank == 0:
            trial_on = (comm, partitioner) if alone else (MPI.COMM_SELF, None)
            trial = best_mesh(path, sizes, rounds, periods, *trial_on)
    label = Path(path).name
    if trial:
        _log_cut(trial.part.data)
    if flat := comm.bcast(trial and trial.share and _left_flat(label, trial)):
        warn(flat)
    if alone and trial and trial.data and not trial.part.straddled:
        for message in trial.warnings:
            warn(message)
        return _with_motions(trial.data, trial.motions)
    motions = comm.bcast(trial and trial.motions)
    part = trial.part if trial else None
    del trial  # free the serial trial mesh on rank 0
    return _with_motions(_distribute_part(comm, 0, part, partitioner, label), motions)


def _left_flat(label: str, trial: MeshAssessment) -> str:
    """Return the warning about the facets that could not be projected onto their faces."""
    assert trial.part.straight is not None
    return (
        f"Some facets of {label} are left flat: {len(trial.part.straight)}, with "
        f"{100 * trial.share:.2g} % of the area. Solutions converge as h² near them. For instance, "
        f"{trial.misfit}. Try another h or more rounds, or repair that face in your CAD program."
    )


def _accepting_filename(reader: Callable[_Arguments, MeshData]) -> Callable[_Arguments, MeshData]:
    """Let a reader take its ``path`` as ``filename=``, which is the name that DOLFINx uses."""

    @wraps(reader)
    def accepting(*args: Any, **kwargs: Any) -> MeshData:
        if "filename" in kwargs:
            if args or "path" in kwargs:
                raise TypeError("filename is another name for path. Pass only one of the two.")
            kwargs["path"] = kwargs.pop("filename")
        return reader(*args, **kwargs)

    return accepting


@_accepting_filename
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

    If ``cad`` is given, its faces are the true boundary. Otherwise the curved surface of a
    higher-order mesh is used, and for a first-order mesh the boundary is recovered as in
    :meth:`TrueBoundary.from_mesh <pefem_dolfinx.TrueBoundary.from_mesh>`. Higher-order cells are
    straightened. Quadrilaterals, hexahedra, prisms and pyramids are cut into simplices, which keep
    their tags. :func:`~pefem_dolfinx.refine` keeps the file's periodic faces alike.

    Args:
        path: The ``.msh`` file. It may also be passed as ``filename=``, as in DOLFINx.
        comm: The MPI communicator of the new mesh.
        rank: The rank that reads the file.
        gdim: The geometric dimension, accepted as in DOLFINx. It must be 3 or the dimension of the
            cells. A mesh in the xy-plane always gives a 2D mesh.
        partitioner: The cell partitioner, as for ``dolfinx.mesh.create_mesh``. By default there are
            no ghost cells.
        cad: A STEP, IGES, BREP or ``.geo`` file of the same part.
        scale: The factor that converts the CAD file's lengths to the units of the mesh. It does
            not scale the mesh. Without ``cad`` it has no effect, and a warning is logged.

    Returns:
        A :class:`~pefem_dolfinx.MeshData` with the mesh, its tags and its true boundary.

    Raises:
        FileNotFoundError: If a file does not exist.
        ValueError: If an argument is out of range, a file is damaged or in an unknown format, the
            mesh is a surface in space or has cells that cannot be used, or the CAD file does not
            fit the mesh.
        RuntimeError: If gmsh fails to read a file.
        ImportError: If gmsh is not installed or does not start.

    Example:
        Save a mesh of the unit disk, and read it with its CAD file. The area is π.

        >>> import gmsh
        >>> if MPI.COMM_WORLD.rank == 0:
        ...     gmsh.initialize()
        ...     gmsh.open("demos/geometry/disk.geo")
        ...     gmsh.model.mesh.generate(2)
        ...     gmsh.option.setNumber("Mesh.SaveAll", 1)
        ...     gmsh.write("disk.msh")
        ...     gmsh.finalize()
        >>> data = pefem.io.read_from_msh("disk.msh", MPI.COMM_WORLD, cad="demos/geometry/disk.geo")
        >>> print(f"{pefem.integrate(1 * ufl.dx(data.mesh), data.boundary).real:.8f}")
        3.14159265
    """
    data = faces = None
    motions: tuple[Array, ...] = ()
    with collective(comm):
        if comm.rank == _checked_rank(rank, comm):
            with clean_copy(path, "msh") as copy, gmsh_session(Path(path).name) as gmsh:
                gmsh.merge(copy)
                data = _checked_dimension(extract(gmsh.model), gdim)
                motions = motions_of_file(gmsh, copy, data.tdim)
            _log_cut(data)
            if cad is not None:
                _check_positive(scale=scale)
                size = float(np.linalg.norm(np.ptp(data.x, axis=0)))
                faces = read_faces(cad, data.tdim, scale, size)
            elif scale != 1:
                logger.warning(
                    "scale=%s has no effect without cad=: it converts the lengths of a CAD file, "
                    "and never scales the mesh. To scale the mesh, save it from gmsh with "
                    "Mesh.ScalingFactor.",
                    scale,
                )
    whole = Distributed(comm, rank, data, partitioner)
    faces = comm.bcast(faces, root=rank)
    motions = comm.bcast(motions, root=rank)
    if faces is None:
        return _with_motions(whole.without_cad(), motions)
    with naming_the_face(Path(path).name, whole.facets, whole.tags):
        return _with_motions(whole.matched(faces), motions)


def boundary_from_cad(
    msh: mesh.Mesh, path: FilePath, facet_tags: mesh.MeshTags | None = None, *, scale: float = 1.0
) -> TrueBoundary:
    """Create the true boundary of an existing DOLFINx mesh from a CAD file. Collective.

    Exterior facets are matched to the CAD faces by position. Interface facets are matched in the
    same way when :func:`~pefem_dolfinx.split_regions` needs them.

    Args:
        msh: A mesh of straight triangles or tetrahedra, for instance from an XDMF file.
        path: A STEP, IGES, BREP or ``.geo`` file of the same part.
        facet_tags: Facet tags, which label the rows of the boundary's report and which
            :func:`~pefem_dolfinx.refine` transfers to a refined mesh.
        scale: The factor that converts the CAD file's lengths to the units of the mesh.

    Returns:
        The :class:`~pefem_dolfinx.TrueBoundary` of ``msh``.

    Raises:
        FileNotFoundError: If the file does not exist.
        TypeError: If ``msh`` is not a mesh, or ``facet_tags`` is not a ``MeshTags`` object.
        ValueError: If the mesh is not supported, ``facet_tags`` does not tag its facets, ``scale``
            is not positive, or the file is damaged or does not fit the mesh.
        RuntimeError: If gmsh fails to read the file.
        ImportError: If gmsh is not installed or does not start.

    Example:
        Map a mesh of a square onto the unit disk, and compute the true area, which is π.

        >>> msh = mesh.create_rectangle(
        ...     MPI.COMM_WORLD, [[-1, -1], [1, 1]], [6, 6], diagonal=mesh.DiagonalType.crossed
        ... )
        >>> x = msh.geometry.x[:, :2]
        >>> x *= np.sqrt(1 - x[:, ::-1] ** 2 / 2)
        >>> boundary = pefem.io.boundary_from_cad(msh, "demos/geometry/disk.geo")
        >>> print(f"{pefem.integrate(1 * ufl.dx(msh), boundary).real:.8f}")
        3.14159265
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
    """Distribute a meshed model from ``root``, and give it its true boundary. Collective.

    ``part`` is ``None`` on the other ranks. ``label`` names the model in error messages.
    """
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
    """Log how many cells were cut into simplices, if any."""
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
