"""Pictures and convergence tables. The pictures need Matplotlib, and no display.

Each plotting function returns a Matplotlib figure that Jupyter shows inline. Under MPI they are
collective: rank 0 gathers the data and draws, and the other ranks get ``None``. They are meant for
meshes of up to about 100,000 cells; write larger ones with :func:`~pefem_dolfinx.to_curved`.
"""

from ._faces import faces
from ._fields import boundary, solution
from ._table import ConvergenceTable, convergence

__all__ = ["ConvergenceTable", "boundary", "convergence", "faces", "solution"]
