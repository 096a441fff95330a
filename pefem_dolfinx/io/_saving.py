"""The public functions that save and load a part with its functions."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._boundary.diagnosis.coarseness import warn_if_coarse
from .._boundary.interfaces.interior import Tabulated
from .._boundary.mesh_data import MeshData, mesh_data, record_of
from .._boundary.true_boundary import pack
from .._kernels.build import SCALAR
from .._support.arrays import Array
from .._support.parallel import collective
from .._support.tables import first_few
from .._transfer.contents import contents_of
from .._transfer.restoring import restored
from ._distribute import Partitioner
from ._gmsh.files import FilePath
from ._storage import functions as stored
from ._storage.container import read_document, reading, write_document, writing
from ._storage.parts import from_document, has_code, joined, to_document


def save(
    path: FilePath, data: MeshData, functions: Mapping[str, fem.Function] | None = None
) -> None:
    """Save a part with its tags and its true boundary, and functions on it. Collective.

    :func:`load` and :func:`load_function` read the file on any number of ranks, and need neither
    gmsh nor the CAD file. The file is in HDF5. It replaces an older one only once it is complete,
    so an interrupted call leaves the older file whole. Rank 0 gathers the data and writes.

    Code is never saved. If a shape is a :class:`~pefem_dolfinx.geometry.LevelSet` or a class of
    your own, the file has a polynomial of high degree for each facet in place of the shapes.

    Args:
        path: The file to write, such as ``"part.h5"``. Missing folders are created.
        data: The part. It may come from :func:`~pefem_dolfinx.refine`,
            :func:`~pefem_dolfinx.split_regions` or :func:`~pefem_dolfinx.symmetrize`.
        functions: A dict from a name to a ``Function`` on ``data.mesh``.

    Raises:
        TypeError: If ``data`` is not a :class:`~pefem_dolfinx.MeshData`, or ``functions`` is not a
            dict from text to functions.
        ValueError: If a function or a set of tags is on another mesh.
        NotImplementedError: If the element of a function is not supported.
        OSError: If the file cannot be written.

    Example:
        Save the unit disk. The loaded part still has the area π.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> pefem.io.save("output/disk.h5", data)
        >>> again = pefem.io.load("output/disk.h5", MPI.COMM_WORLD)
        >>> print(f"{pefem.integrate(1 * ufl.dx(again.mesh), again.boundary).real:.8f}")
        3.14159265
    """
    record = record_of(data)
    comm = record.mesh.comm
    with collective(comm):
        path = Path(path)
        given = _checked_functions({} if functions is None else functions, data)
    contents = contents_of(record, as_polynomials=has_code(record))
    # All ranks have the same shapes, so rank 0 needs only its own.
    shares = comm.gather(replace(contents, faces=None, interior=Tabulated()))
    order = np.argsort(record.origin[1])
    rows = {name: comm.gather(stored.rows_of(u)[order]) for name, u in given.items()}
    with collective(comm):
        if shares is not None:
            with writing(path) as file:
                part = to_document(joined([contents, *shares[1:]]))
                write_document(file.create_group("part"), part)
                write_document(file.create_group("names"), list(given))
                for i, (name, u) in enumerate(given.items()):
                    document = {
                        "element": stored.description(u.function_space),
                        "fingerprint": stored.fingerprint(u.function_space),
                        "values": np.concatenate(rows.pop(name)),
                    }
                    write_document(file.create_group(f"functions/{i}"), document)


def _checked_functions(functions: object, data: MeshData) -> dict[str, fem.Function]:
    """Check the user's functions, and sort them so that all ranks take them in one order."""
    if not isinstance(functions, Mapping) or not all(isinstance(key, str) for key in functions):
        raise TypeError('functions must be a dict from names to functions, such as {"u": uh}.')
    for name, u in functions.items():
        if not isinstance(u, fem.Function):
            raise TypeError(
                f"{name!r} is a {type(u).__name__}, and only a Function can be saved. Interpolate "
                "an expression first, and give each function of a list a name of its own."
            )
        if u.function_space.mesh is not data.mesh:
            raise ValueError(
                f"The function {name!r} is on another mesh than the part. After refine, "
                "split_regions, symmetrize or converge, save it with the data that they returned. "
                "A function on a submesh must be interpolated into a space on the whole mesh."
            )
        stored.description(u.function_space)
    return dict(sorted(functions.items()))


def load(path: FilePath, comm: MPI.Comm, *, partitioner: Partitioner = None) -> MeshData:
    """Load a part that :func:`save` has written, on any number of ranks. Collective.

    The result is cut or symmetrized if the saved part was, and has the same vertices.

    Args:
        path: The file. Only rank 0 reads it.
        comm: The MPI communicator of the new mesh.
        partitioner: The cell partitioner, as for ``dolfinx.mesh.create_mesh``. By default there are
            no ghost cells.

    Returns:
        A :class:`~pefem_dolfinx.MeshData` with the mesh, its tags and its true boundary.

    Raises:
        FileNotFoundError: If the file does not exist.
        ValueError: If the file is truncated or damaged, was not written by :func:`save`, or has a
            newer version of the format.

    Example:
        Refining a loaded disk puts the new vertices on the true circle.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> pefem.io.save("output/disk.h5", data)
        >>> fine = pefem.refine(pefem.io.load("output/disk.h5", MPI.COMM_WORLD).boundary)
        >>> print(f"{pefem.integrate(1 * ufl.ds(fine.mesh), fine.boundary).real / np.pi:.8f}")
        2.00000000
    """
    contents = None
    with collective(comm):
        if comm.rank == 0:
            with reading(Path(path)) as file:
                contents = from_document(read_document(file["part"]))
    if comm.size > 1:
        empty = comm.bcast(contents and contents.emptied())
        contents = contents or empty
    assert contents is not None
    record = restored(contents, comm, partitioner)
    if not record.is_symmetric:
        warn_if_coarse(record.eta, record.diagnosis)
    return mesh_data(pack(record))


def load_function(path: FilePath, name: str, V: fem.FunctionSpace) -> fem.Function:
    """Load a function that :func:`save` has written. Collective.

    Args:
        path: The file. Only rank 0 reads it.
        name: The name that the function was saved under.
        V: A space with the element of the saved function. Its mesh must be the saved one, as
            :func:`load` returns it.

    Returns:
        A new ``Function`` in ``V``, with that name.

    Raises:
        FileNotFoundError: If the file does not exist.
        TypeError: If ``V`` is not a function space.
        ValueError: If the file has no such function, ``V`` has another element or another mesh, or
            the file cannot be read, as in :func:`load`.

    Example:
        Save r² on the unit disk, and integrate the loaded function, which gives π/2.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2)))
        >>> u.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
        >>> pefem.io.save("output/state.h5", data, {"u": u})
        >>> data = pefem.io.load("output/state.h5", MPI.COMM_WORLD)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
        >>> u = pefem.io.load_function("output/state.h5", "u", V)
        >>> print(f"{pefem.integrate(u * ufl.dx, data.boundary).real / np.pi:.8f}")
        0.50000000
    """
    if not isinstance(V, fem.FunctionSpace) or len(V.component()):
        raise TypeError(
            f"V must be a whole function space on the loaded mesh, not a {type(V).__name__} or a "
            "subspace. For a saved w.sub(i), pass W.sub(i).collapse()[0]."
        )
    comm = V.mesh.comm
    corners = comm.gather(stored.corners_of(V.mesh))
    shares = None
    with collective(comm):
        if corners is not None:
            with reading(Path(path)) as file:
                rows = _rows_for(file, Path(path).name, name, V, np.concatenate(corners))
            shares = np.split(rows, np.cumsum([len(theirs) for theirs in corners[:-1]], dtype=int))
    rows = comm.scatter(shares)
    u = fem.Function(V, name=name, dtype=np.result_type(rows, SCALAR))
    stored.fill(u, rows)
    return u


def _rows_for(file: Any, label: str, name: str, V: fem.FunctionSpace, corners: Array) -> Array:
    """Read a function's values on the cells with these corners, after checking that they fit."""
    names = read_document(file["names"])
    if name not in names:
        known = f"It has {first_few(list(map(repr, names)), 10)}." if names else "It has none."
        raise ValueError(f"{label} has no function {name!r}. {known}")
    saved = read_document(file[f"functions/{names.index(name)}"])
    if saved["element"] != stored.description(V):
        raise ValueError(
            f"{name!r} was saved with the element {saved['element']}, but V has "
            f"{stored.description(V)}. Load it into a space like its own, and then interpolate it."
        )
    if not np.allclose(saved["fingerprint"], stored.fingerprint(V), atol=1e-9):
        raise ValueError(
            f"{name!r} was saved with another variant of the element {saved['element']}, whose "
            "nodes differ. Load it into a space like its own, and then interpolate it."
        )
    contents = from_document(read_document(file["part"]))
    if (cells := stored.find_cells(stored.saved_corners(contents), corners)) is None:
        raise ValueError(
            f"V is not on the mesh of {label}. Create it on the mesh that io.load returns, before "
            "any refine or symmetrize."
        )
    return saved["values"][cells]
