"""Hand curved cells to PyVista, for interactive views."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from ufl.classes import Expr

from .._boundary.true_boundary import TrueBoundary, unpack
from .._results.grid import gathered_grid
from .._support.parallel import collective

if TYPE_CHECKING:
    from pyvista import UnstructuredGrid


def to_pyvista(fields: Mapping[str, Expr], boundary: TrueBoundary) -> "UnstructuredGrid | None":
    """Create a PyVista grid of curved cells, with functions and expressions on it. Collective.

    The grid has what :func:`pefem_dolfinx.io.write` writes. PyVista draws its cells curved once
    they are subdivided, as by ``grid.extract_surface(nonlinear_subdivision=3).plot()``.

    Args:
        fields: A dict from a name to a ``Function`` or a UFL expression.
        boundary: The true boundary of the mesh.

    Returns:
        A ``pyvista.UnstructuredGrid`` of the whole mesh on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If ``fields`` is not such a dict or has a mixed function, or ``boundary`` is not
            a :class:`~pefem_dolfinx.TrueBoundary`.
        ValueError: If a field contains a test or trial function or a function on another mesh.
        NotImplementedError: If an element or a UFL operator in a field is not supported.
        ImportError: If PyVista is not installed.
    """
    record = unpack(boundary)
    grid = gathered_grid(fields, record)
    result = None
    with collective(record.mesh.comm):
        if grid is not None:
            try:
                from pyvista import UnstructuredGrid
            except ImportError as error:
                raise ImportError("to_pyvista needs PyVista. Run `pip install pyvista`.") from error
            cells, nodes = grid.cells.shape
            connectivity = np.column_stack([np.full(cells, nodes), grid.cells]).ravel()
            result = UnstructuredGrid(connectivity, np.full(cells, grid.cell_type), grid.points)
            for name, values in grid.point_data.items():
                result.point_data[name] = values[:, 0] if values.shape[1] == 1 else values
            result.cell_data.update(grid.cell_data)
    return result
