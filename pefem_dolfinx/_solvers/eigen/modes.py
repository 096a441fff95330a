"""The lowest modes of a large problem with one field, by LOBPCG and multigrid instead of LU."""

from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..._assembly.system import System
from ..._kernels.rows import products, without_zeros
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from .. import costs
from ..multigrid import multigrid
from ..options.options import Options
from . import lobpcg

TOLERANCE = 1e-9
_HOLDER = "subspace"  # a SLEPc solver that uses all vectors of its initial space
_MOST_VALUES = 24
_AGAINST_ONE_SOLVE = {2: 15, 3: 2}  # multiplies DIRECT_UP_TO, since here LU serves many solves


def suits(system: System, n: int) -> bool:
    """Return whether LOBPCG beats shift-and-invert, if multigrid suits the form. Collective.

    It returns False if a rank owns no dofs, because SLEPc could then not take over the result.
    """
    if anywhere(system.comm, system.layout.offsets[-1] == 0):
        return False
    dim = system.spaces[0].mesh.geometry.dim
    large = system.size > max(costs.DIRECT_UP_TO[dim] * _AGAINST_ONE_SOLVE[dim], 50 * n)
    return large and n <= _MOST_VALUES and multigrid.applies(system)


def lowest_modes(
    system: System, A: PETSc.Mat, M: PETSc.Mat, n: int, shift: float, prefix: str
) -> lobpcg.Pairs | None:
    """Compute the ``n`` lowest eigenpairs by :func:`lobpcg.lowest` with multigrid. Collective.

    Returns ``None`` if the iteration stalls, or if ``shift`` proves not to be below the spectrum.
    """
    shifted = A.copy()
    shifted.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    shifted.axpy(-shift, M, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    pc = PETSc.PC().create(system.comm)
    options = Options(f"{prefix}modes_", None)
    pc.setOptionsPrefix(options.prefix)
    levels = multigrid.of_system(pc, system)
    options.defaults |= levels.options(options)
    options.defaults |= levels.exact_coarse_options()
    with options.applied():
        pc.setOperators(shifted)
        levels.update(pc, shifted)
        pc.setUp()
    x, b = A.createVecs()

    def precondition(vectors: Array) -> Array:
        results = np.empty_like(vectors)
        for vector, result in zip(vectors, results, strict=True):
            with b as values:
                values[:] = vector
            pc.apply(b, x)
            result[:] = x.array_r
        return results

    mass = without_zeros(M)
    maps = lobpcg.Maps(partial(products, shifted), partial(products, mass), precondition)
    try:
        found = lobpcg.lowest(system.comm, maps, x.getLocalSize(), n, TOLERANCE)
    finally:
        for item in (pc, shifted, x, b):
            item.destroy()
    if found is None or found.values.real.min() <= 0:  # the shift was not below the spectrum
        return None
    return found._replace(values=found.values + shift)


def hand_over(eps: Any, A: PETSc.Mat, M: PETSc.Mat, pairs: lobpcg.Pairs, shift: float) -> None:
    """Load converged eigenpairs into a new SLEPc solver, where a user can query them. Collective.

    The solver iterates on the span of the eigenvectors, where the inverse of ``A − shift M`` is
    known.
    """
    n = len(pairs.values)
    vectors = [A.createVecRight() for _ in pairs.values]
    for vector, values in zip(vectors, pairs.vectors, strict=True):
        vector.array_w[:] = values
    eps.setOperators(A, M)
    eps.setType(_HOLDER)
    eps.setDimensions(n, n)
    eps.setTarget(shift)
    eps.setTolerances(TOLERANCE)
    eps.setInitialSpace(vectors)
    st = eps.getST()
    st.setType("sinvert")
    st.setMatMode(st.MatMode.SHELL)
    st.getKSP().setType("preonly")
    st.getKSP().getPC().setType("python")
    st.getKSP().getPC().setPythonContext(_InverseOnSpan(A, M, pairs.vectors, shift))
    eps.solve()


class _InverseOnSpan:
    """A preconditioner that solves with ``A − shift M`` by least squares in the span of ``X``."""

    def __init__(self, A: PETSc.Mat, M: PETSc.Mat, X: Array, shift: float) -> None:
        self._comm = A.comm.tompi4py()
        self._X = X
        self._products = products(A, X) - shift * products(M, X)
        self._gram = self._comm.allreduce(self._products.conj() @ self._products.T)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute the least-squares solution ``x``. PETSc calls this method."""
        along = self._comm.allreduce(self._products.conj() @ b.array_r)
        x.array_w[:] = np.linalg.solve(self._gram, along) @ self._X


def take_back(eps: Any) -> None:
    """Undo :func:`hand_over`, but keep a solver type that the user has set since."""
    if eps.getType() == _HOLDER:
        eps.setType("krylovschur")
    eps.reset()
    eps.getDS().reset()
    eps.getST().setMatMode(eps.getST().MatMode.COPY)
