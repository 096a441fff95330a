"""Plots and convergence tables. The plots need Matplotlib, but no display.

Each plotting function returns a Matplotlib figure, which Jupyter shows inline. The functions are
collective: rank 0 gathers the data and draws, and the other ranks get ``None``. They are meant for
meshes of up to about 100,000 cells. For larger meshes, use :func:`pefem_dolfinx.io.write` and
ParaView.
"""

from ._faces import faces
from ._line import line
from ._mesh import boundary
from ._pyvista import to_pyvista
from ._regions import regions
from ._solution import modes, solution
from ._table import ConvergenceTable, convergence

__all__ = [
    "ConvergenceTable",
    "boundary",
    "convergence",
    "faces",
    "line",
    "modes",
    "regions",
    "solution",
    "to_pyvista",
]
