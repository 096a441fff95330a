"""The zero eigenvalues of ``curl curl`` and of ``grad div``, which an eigensolver must skip.

Their number is a fixed fraction of the dofs. For a shift above zero, shift-and-invert maps them to
one point inside its spectrum, with the wanted eigenvalues on either side. So it is enough to rank
them last, as SLEPc does with the eigenvalues outside a given region.
"""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..._support.arrays import EPS

# An eigenvalue counts as zero below this fraction of the lowest nonzero one, or of the highest.
_OF_THE_LOWEST = 1e-7
_OF_THE_HIGHEST = 30 * EPS


def kernel_radius(A: PETSc.Mat, M: PETSc.Mat, lowest: float) -> float:
    """Estimate how far round-off may move a zero eigenvalue. Collective.

    ``lowest`` is the expected size of the lowest nonzero eigenvalues.
    """
    stiffness, mass = (np.abs(B.getDiagonal().array) for B in (A, M))
    mine = (stiffness[mass > 0] / mass[mass > 0]).max(initial=0.0)
    highest = A.comm.tompi4py().allreduce(mine, MPI.MAX)
    return max(_OF_THE_LOWEST * lowest, _OF_THE_HIGHEST * highest)


def leave_out_zero(eps: Any, radius: float) -> None:
    """Restrict a ``SLEPc.EPS`` to the eigenvalues outside a disk around zero."""
    region = eps.getRG()
    region.setType("ellipse")
    region.setEllipseParameters(0.0, radius, 1.0)
    region.setComplement(True)
