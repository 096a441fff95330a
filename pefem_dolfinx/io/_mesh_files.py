"""The public reader of other programs' meshes."""

from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from .._boundary.mesh_data import MeshData
from .._support.parallel import collective
from ._cad.cad import Cad
from ._cad.misfit_errors import naming_the_face
from ._cells.extract import Extracted, extract
from ._cells.file_mesh import FileMesh
from ._cells.tagging import extract_file
from ._cells.validity import check_simplices
from ._distribute import Distributed
from ._formats.abaqus import read_abaqus
from ._formats.med import read_med
from ._formats.nastran import read_nastran
from ._formats.unv import read_unv
from ._formats.vtu import read_vtu
from ._formats.xdmf import read_xdmf
from ._gmsh.files import CAD, FilePath, clean_copy, existing
from ._gmsh.model import read_faces
from ._gmsh.session import gmsh_session
from ._readers import _check_positive, _log_cut

_WITH_GROUPS: dict[str, Callable[[Path], FileMesh]] = {
    ".inp": read_abaqus,
    ".med": read_med,
    ".rmed": read_med,
    ".bdf": read_nastran,
    ".nas": read_nastran,
    ".dat": read_nastran,
    ".fem": read_nastran,
    ".unv": read_unv,
}
_WITH_CELL_DATA: dict[str, Callable[[Path, Sequence[str] | None], FileMesh]] = {
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtu": read_vtu,
}


def read_mesh(
    path: FilePath,
    comm: MPI.Comm,
    *,
    cad: FilePath | None = None,
    scale: float = 1.0,
    groups: Sequence[str] | None = None,
) -> MeshData:
    """Read an Abaqus, MED, Nastran, UNV, XDMF, VTU or gmsh mesh with its true boundary. Collective.

    If ``cad`` is given, its faces are the true boundary. Otherwise the curved surface of a
    second-order mesh is used, and for a mesh with straight edges the boundary is recovered as in
    :meth:`TrueBoundary.from_mesh <pefem_dolfinx.TrueBoundary.from_mesh>`. The cells are
    straightened and cut into simplices, and the file's groups become tags. Rank 0 reads the file.

    Args:
        path: The mesh file, with the extension ``.inp``, ``.med``, ``.rmed``, ``.bdf``, ``.nas``,
            ``.dat``, ``.fem``, ``.unv``, ``.xdmf``, ``.xmf``, ``.vtu`` or ``.msh``.
        comm: The MPI communicator of the new mesh.
        cad: A STEP, IGES, BREP or ``.geo`` file of the same part.
        scale: A factor applied to all lengths, those of ``cad`` included. A mesh that already has
            the size of the scaled CAD part is not scaled.
        groups: The names of the groups to use. An element that is in several gets the tag of the
            first. For XDMF and VTU, the names of the cell data that hold the tags. By default all
            groups are used, and the smaller of two comes first.

    Returns:
        A :class:`~pefem_dolfinx.MeshData` with the mesh, its tags and its true boundary.

    Raises:
        FileNotFoundError: If a file does not exist.
        ValueError: If an argument is invalid, a file is damaged or in an unknown format, the mesh
            has elements that cannot be used, or the CAD file does not fit the mesh.
        RuntimeError: If gmsh fails to read a ``.msh`` or a CAD file.
        ImportError: If the format needs meshio or gmsh, and it is not installed.

    Example:
        Write a first-order mesh of an annulus to an XDMF file, and read it. The area is 3π.

        >>> from dolfinx.io import XDMFFile
        >>> msh = pefem.io.read_cad("demos/geometry/annulus.geo", MPI.COMM_WORLD, h=0.5).mesh
        >>> with XDMFFile(MPI.COMM_WORLD, "annulus.xdmf", "w") as file:
        ...     file.write_mesh(msh)
        >>> data = pefem.io.read_mesh("annulus.xdmf", MPI.COMM_WORLD)
        >>> print(f"{pefem.integrate(1 * ufl.dx(data.mesh), data.boundary).real / np.pi:.8f}")
        3.00000000
    """
    data = faces = None
    with collective(comm):
        _check_positive(scale=scale)
        _check_groups(groups)
        if comm.rank == 0:
            data = _read(existing(path), groups).without_straight_midpoints()
            check_simplices(data)
            _log_cut(data)
            if cad is not None:
                size = float(np.linalg.norm(np.ptp(data.x, axis=0)))
                faces = read_faces(cad, data.tdim, scale, scale * size)
                scale = _fitting_scale(faces, size, scale)
            data = data.scaled(scale)
    whole = Distributed(comm, 0, data, None)
    faces = comm.bcast(faces)
    if faces is None:
        return whole.on_its_own_surface(Path(path).name)
    with naming_the_face(Path(path).name, whole.facets, whole.tags):
        return whole.matched(faces)


def _check_groups(groups: object) -> None:
    is_a_list = isinstance(groups, list | tuple) and all(isinstance(name, str) for name in groups)
    if groups is not None and not is_a_list:
        raise ValueError(f'groups must be a list of names, such as ["wall"], not {groups!r}.')


def _read(path: Path, groups: Sequence[str] | None) -> Extracted:
    """Read a file in the format that its extension stands for."""
    suffix = path.suffix.lower()
    if suffix == ".msh":
        if groups is not None:
            raise ValueError("A .msh file is read with all its physical groups. Leave groups out.")
        with clean_copy(path, "msh") as copy, gmsh_session(path.name) as gmsh:
            gmsh.merge(copy)
            return extract(gmsh.model)
    if suffix in CAD:
        raise ValueError(f"{path} is a CAD file, not a mesh. Read it with read_cad.")
    if suffix not in _WITH_GROUPS and suffix not in _WITH_CELL_DATA:
        known = ", ".join([*_WITH_GROUPS, *_WITH_CELL_DATA, ".msh"])
        raise ValueError(f"{path} is not a known mesh file. Use one of the extensions {known}.")
    try:
        if suffix in _WITH_CELL_DATA:
            return extract_file(_WITH_CELL_DATA[suffix](path, groups))
        return extract_file(_WITH_GROUPS[suffix](path), groups)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__


def _fitting_scale(cad: Cad, size: float, scale: float) -> float:
    """Return ``scale`` or 1, whichever brings a mesh of this ``size`` closer to the CAD part's."""
    corners = np.vstack(list(cad.boxes.values()))
    ratio = np.linalg.norm(np.ptp(corners, axis=0)) / size
    return min((scale, 1.0), key=lambda factor: abs(np.log(ratio / factor)))
