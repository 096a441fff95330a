"""The public function ``write``."""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path

import numpy as np
from ufl.classes import Expr

from .._boundary.true_boundary import TrueBoundary, unpack
from .._results.grid import gathered_grid
from .._support.parallel import collective
from ._gmsh.files import FilePath
from ._storage.vtk_files import write_grid, write_step

_WRITERS = {".vtu": write_grid, ".pvd": write_step}


def write(
    path: FilePath, fields: Mapping[str, Expr], boundary: TrueBoundary, t: float = 0.0
) -> None:
    """Write functions and expressions into one file for ParaView. Collective.

    The fields may have any elements and degrees. They are written on curved cells that follow the
    true boundary, together with the cell tags. Rank 0 gathers the data and writes.

    A ``.vtu`` file has one state. A ``.pvd`` file is a time series, whose steps lie in a folder
    beside it. Each call adds the step at the time ``t``, and removes those from that time on. So a
    new run replaces an old one, and a resumed run continues it. The mesh may change between steps.

    Args:
        path: The file, which must end in ``.vtu`` or ``.pvd``. Missing folders are created.
        fields: A dict from a name to a ``Function`` or a UFL expression. With complex scalars, each
            gives two fields, whose names end in ``_real`` and ``_imag``.
        boundary: The true boundary of the mesh.
        t: The time of the fields.

    Raises:
        TypeError: If ``fields`` is not such a dict or has a mixed function, or ``boundary`` is not
            a :class:`~pefem_dolfinx.TrueBoundary`.
        ValueError: If ``path`` has another ending or is a series of another program, ``t`` is not a
            finite number, or a field contains a test or trial function or a function on another
            mesh.
        NotImplementedError: If an element or a UFL operator in a field is not supported.
        OSError: If the file cannot be written.

    Example:
        Write three steps of a function and its gradient.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2)))
        >>> for t in 0.0, 0.5, 1.0:
        ...     u.interpolate(lambda x: np.sin(x[0] - t))
        ...     pefem.io.write("output/wave.pvd", {"u": u, "slope": ufl.grad(u)}, data.boundary, t)
        >>> open("output/wave.pvd").read().count("timestep")
        3
    """
    record = unpack(boundary)
    comm = record.mesh.comm
    with collective(comm):
        path = Path(path)
        if (writer := _WRITERS.get(path.suffix.lower())) is None:
            raise ValueError(
                f"{path.name} must end in .vtu, or in .pvd for a time series. For DOLFINx's other "
                "formats, pass pefem.to_curved(u, boundary) to its VTXWriter or XDMFFile."
            )
        if not (isinstance(t, Real) and np.isfinite(float(t))):
            raise ValueError(f"t must be a finite number, not {t!r}. Of a Constant, pass float(t).")
    grid = gathered_grid(fields, record)
    with collective(comm):
        if grid is not None:
            writer(path, grid, float(t))
