"""The zero eigenvalues of ``curl curl`` and of ``grad div``, which an eigensolver must pass over.

They are as many as a fixed share of the dofs. For a shift above zero, shift-and-invert sends them
to one point inside its spectrum, with the wanted values on either side. So it is enough to rank
them last, which SLEPc does for the values outside a region.
"""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..._support.arrays import EPS

_OF_THE_LOWEST = 1e-7  # the radius of zero against the size of the lowest eigenvalues,
_OF_THE_HIGHEST = 30 * EPS  # and against that of the highest


def kernel_radius(A: PETSc.Mat, M: PETSc.Mat, lowest: float) -> float:
    """How far round-off may take a zero eigenvalue. Collective."""
    stiffness, mass = (np.abs(B.getDiagonal().array) for B in (A, M))
    mine = (stiffness[mass > 0] / mass[mass > 0]).max(initial=0.0)
    highest = A.comm.tompi4py().allreduce(mine, MPI.MAX)
    return max(_OF_THE_LOWEST * lowest, _OF_THE_HIGHEST * highest)


def leave_out_zero(eps: Any, radius: float) -> None:
    """Have a ``SLEPc.EPS`` look outside a disk around zero."""
    region = eps.getRG()
    region.setType("ellipse")
    region.setEllipseParameters(0.0, radius, 1.0)
    region.setComplement(True)
