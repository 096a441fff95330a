"""Whether a matrix is symmetric or Hermitian, judged from the matrix itself.

The forms cannot tell: a user may add matrices or change their entries, and a Jacobian may be
symmetric at one state only.
"""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._assembly.system import System
from .._support.arrays import Array
from .petsc_utils import diagonal_of, matvec
from .scaling.scales import Scales, random_probe

_ROUND_OFF = 1e-12  # in a row of the equilibrated matrix, relative to the largest row
_NEGLIGIBLE = 1e-2  # the diagonal of a multiplier is below this part of its Schur complement


class Symmetry(NamedTuple):
    """The symmetries of a matrix. With real entries, the two are the same.

    Attributes:
        symmetric: Whether ``A = Aᵀ``, which PETSc's Cholesky factorisations need.
        hermitian: Whether ``A = Aᴴ``, which CG, MINRES and the Hermitian eigensolvers need.
    """

    symmetric: bool
    hermitian: bool


NONE = Symmetry(False, False)
FULL = Symmetry(True, True)


def best_case(system: System) -> Symmetry:
    """Return the symmetry that the system's matrices can have. The default form's have none."""
    return FULL if system.is_symmetric_form else NONE


def symmetry_of(system: System, scales: Scales, *matrices: PETSc.Mat) -> Symmetry:
    """Return the symmetry that all these matrices have, for two products with each. Collective.

    Each row and column is first divided by the root of the first matrix's diagonal, so neither the
    units of a field nor a stiff material hide an unsymmetric part.

    Args:
        system: The spaces.
        scales: The scales of the fields, which must be fitted already.
        matrices: The assembled matrices.
    """
    if not system.is_symmetric_form:
        return NONE
    weights = _equilibration(scales, np.abs(diagonal_of(matrices[0])))
    probe = weights * random_probe(len(weights))
    sizes = np.empty((len(matrices), 3))  # of A x, and of its differences to Aᵀ x and Aᴴ x
    with np.errstate(all="ignore"):
        for A, row in zip(matrices, sizes, strict=True):
            plain = matvec(system.layout, A, probe)
            transposed = matvec(system.layout, A, probe, transposed=True)
            found = np.array([plain, plain - transposed, plain - transposed.conj()])
            row[:] = np.nan_to_num(np.abs(weights * found).max(1, initial=0.0), nan=np.inf)
    system.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    return Symmetry(*(sizes[:, 1:] <= _ROUND_OFF * sizes[:, :1]).all(0).tolist())


def _equilibration(scales: Scales, diagonal: Array) -> Array:
    """Return ``|diag A|^(−1/2)``, with the Schur complement in place of a negligible diagonal."""
    components = scales.components
    typical = components.typical(diagonal * ~components.constrained)[components.of_dof]
    pivots = scales.pivots if scales.count > 1 else np.where(typical > 0, typical, 1.0)
    is_multiplier = (typical < _NEGLIGIBLE * pivots) & (scales.count > 1)
    return 1 / np.sqrt(np.where(is_multiplier | ~(diagonal > 0), pivots, diagonal))
