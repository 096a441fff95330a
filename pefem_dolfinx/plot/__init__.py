"""Plots and convergence tables. The plots need Matplotlib, but no display.

Each plotting function returns a Matplotlib figure, which Jupyter shows inline. The functions are
collective: rank 0 gathers the data and draws, and the other ranks get ``None``. They are meant for
meshes of up to about 100,000 cells. For larger meshes, write the result of
:func:`~pefem_dolfinx.to_curved` to a file.
"""

from ._faces import faces
from ._fields import boundary, solution
from ._table import ConvergenceTable, convergence

__all__ = ["ConvergenceTable", "boundary", "convergence", "faces", "solution"]
