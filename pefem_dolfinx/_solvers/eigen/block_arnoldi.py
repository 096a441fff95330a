"""The block Arnoldi method with shift-and-invert, for large pencils that are not Hermitian.

A solve with LU factors is limited by reading them, so eight vectors cost little more than one.
SLEPc's Krylov methods take one vector at a time. Its ``gd`` takes only a last Rayleigh-Ritz step
here, so that the user's ``EPS`` has the pairs. Vectors are the rows of arrays
``(vectors, owned dofs)``.
"""

from functools import partial
from math import gcd, log10

from petsc4py import PETSc

import numpy as np
import scipy.linalg

from ..._kernels.rows import products
from ..._support.arrays import EPS, Array
from ..._support.parallel import anywhere, on_root
from ..defaults import RTOL, factor_package
from ..failures import explained
from .eps import SharedEps, deflation_space
from .pencil import Pairs, Pencil, shifted
from .vectors import as_petsc, inner, orthonormal, random_vectors, solutions
from .wanted import Wanted

_WIDTH = 8  # the vectors in a block; more would take fewer steps, but a larger basis
_MOST_VECTORS = 200, 12  # the basis has at most so many vectors, and so many more for each pair
_MOST_DIGITS_IN_A_STEP = 2.0  # so the projected problem need not be solved after each step
_COPIES = 1e3  # values that differ by less than so many times the tolerance may hide further copies
_ANY_RESIDUAL = 1e300
_DEFAULTS = {"eps_type": "gd", "st_type": "precond", "st_ksp_type": "preonly", "st_pc_type": "none"}


class BlockArnoldi:
    """An :class:`EigenMethod` for the eigenvalues nearest to a target, for one field.

    A random block finds as many copies of an eigenvalue as it has vectors. So the search for missed
    pairs continues the same iteration, and the method fails if the copies might be more.

    Args:
        shared: The problem's solver.
        pencil: The matrices.
        wanted: The part of the spectrum.
        shift: The shift to factorise at.
        radius: The eigenvalues within this distance of zero are skipped. It may be zero.
    """

    spare = 4
    rough = 1e-3
    can_deflate = True

    def __init__(
        self, shared: SharedEps, pencil: Pencil, wanted: Wanted, shift: complex, radius: float
    ) -> None:
        self._shared = shared
        self._pencil = pencil
        self._comm = pencil.system.comm
        self._wanted = wanted
        self.shift = shift
        self.tolerance = float(shared.options.chosen("eps_tol") or RTOL)
        self._radius = radius and radius + self.tolerance * abs(shift)
        self._found = np.empty(0)

    def start(self, n: int) -> Pairs:
        """Factorise, iterate, and pass the result through the problem's own ``EPS``."""
        shared = self._shared
        eps = shared.eps
        A = self._pencil.A
        count = shared.count(n, self.spare)
        region = eps.getRG()
        with explained("The eigensolver"):
            operators = A, self._pencil.M
            shared.configure(operators, _DEFAULTS, self._wanted, 0.0, (count, PETSc.DETERMINE))
            eps.setRG(type(region)().create(eps.comm))  # gd refuses a region
            try:
                eps.setGDInitialSize(count)
                eps.setGDRestart(count, 0)
                eps.getST().setMatMode(eps.getST().MatMode.SHELL)
                eps.setUp()
                if len(left_out := deflation_space(eps)):
                    eps.setDeflationSpace(as_petsc(A, left_out))
                    raise RuntimeError(
                        "The eigensolver's block iteration takes no deflation space."
                    )
                self._begin(count)
                pairs = self.remaining(self._V[:0], count, self.tolerance)
                self._hand_over(pairs)
            finally:
                eps.setRG(region)
        return pairs

    def remaining(self, basis: Array, count: int, tolerance: float) -> Pairs:
        """Take further steps, until the best pairs outside the span of ``basis`` have converged."""
        known = inner(self._comm, self._V[: self._size], basis)  # (size, vectors of the basis)
        while self._size < 3 * count:
            self._step()
        while True:
            projected = self._H[: self._size + _WIDTH, : self._size]
            extract = partial(self._ritz_pairs, projected, known, count)
            values, combinations, error = on_root(self._comm, extract)
            if error <= tolerance:
                break
            for _ in range(max(int(log10(min(error, 1) / tolerance) / _MOST_DIGITS_IN_A_STEP), 1)):
                self._step()
        if tolerance <= self.tolerance:
            self._check_copies(values)
        V = self._V[: self._size]
        vectors = combinations.real.T @ V
        if combinations.imag.any():
            vectors = vectors + 1j * (combinations.imag.T @ V)
        return Pairs(values, vectors)

    def _begin(self, count: int) -> None:
        """Factorise, and make the first block of the relation ``(A − shift M)⁻¹ M V = V H``."""
        self._factors = _factorise(self._pencil, self.shift, self._shared.options.prefix)
        most = _MOST_VECTORS[0] + _MOST_VECTORS[1] * count
        first = self._inverted(random_vectors(self._pencil.A, _WIDTH, seed=0))
        self._V = np.empty((most, first.shape[1]), first.dtype)  # unused rows take no memory
        self._H = np.zeros((most, most), first.dtype)
        self._size = 0  # the vectors whose images are known; one more block follows them
        self._V[:_WIDTH] = self._orthonormal(first)

    def _inverted(self, block: Array) -> Array:
        return solutions(self._factors, products(self._pencil.M, block))

    def _orthonormal(self, block: Array) -> Array:
        result = orthonormal(self._comm, block, dependent=0.0)
        if len(result) < _WIDTH:
            raise RuntimeError("The eigensolver's block iteration has broken down.")
        return result

    def _step(self) -> None:
        """Add one block to the basis, by classical Gram-Schmidt with a second pass."""
        last = slice(self._size, self._size + _WIDTH)
        new = slice(last.stop, last.stop + _WIDTH)
        if new.stop > len(self._V):
            raise RuntimeError("The eigensolver's block iteration has stalled.")
        V = self._V[: last.stop]
        images = self._inverted(V[last])
        self._H[: last.stop, last] = inner(self._comm, V, images)
        images -= self._H[: last.stop, last].T @ V
        block = self._orthonormal(images)
        self._V[new] = self._orthonormal(block - inner(self._comm, V, block).T @ V)
        self._H[new, last] = inner(self._comm, self._V[new], images)
        self._size = last.stop

    def _ritz_pairs(self, H: Array, known: Array, count: int) -> tuple[Array, Array, float]:
        """Solve the projected problem, after deflating the ``known`` combinations of the basis.

        Returns:
            The best ``count`` values, their combinations of the basis as columns, and the largest
            of their relative residuals.
        """
        size = H.shape[1]
        padded = np.pad(known, ((0, size - len(known)), (0, 0)))
        others = np.linalg.qr(padded, mode="complete")[0][:, known.shape[1] :]
        inverses, vectors = scipy.linalg.eig(others.conj().T @ H[:size] @ others)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.shift + 1 / inverses
        best = self._wanted.order(values)
        best = best[np.abs(values[best]) >= self._radius][:count]
        combinations = others @ vectors[:, best]
        residuals = np.linalg.norm(H[size:] @ combinations, axis=0) - EPS * np.abs(H).max()
        errors = residuals / np.maximum(np.abs(inverses[best]), 1e-300)
        return values[best], combinations, errors.max() if len(best) == count else np.inf

    def _check_copies(self, values: Array) -> None:
        """Raise ``RuntimeError`` if an eigenvalue may have more copies than a block can find."""
        self._found = found = np.append(self._found, values)
        limits = _COPIES * max(self.tolerance, RTOL**0.75) * np.abs(found - self.shift)
        if (np.abs(found[:, None] - found) <= limits).sum(0).max() >= _WIDTH:
            raise RuntimeError("An eigenvalue has too many copies for the block iteration.")

    def _hand_over(self, pairs: Pairs) -> None:
        """Let the problem's ``EPS`` extract the pairs from their span, without iterating."""
        eps = self._shared.eps
        basis = pairs.added_to(self._comm, self._V[:0])
        eps.setInitialSpace(as_petsc(self._pencil.A, basis))
        eps.setGDInitialSize(len(basis))
        eps.setConvergenceTest(eps.Conv.ABS)
        eps.setTolerances(_ANY_RESIDUAL)
        try:
            with self._shared.options.applied():
                eps.solve()
        finally:
            eps.setConvergenceTest(eps.Conv.REL)
            eps.setTolerances(self.tolerance)


def _factorise(pencil: Pencil, shift: complex, prefix: str) -> PETSc.PC:
    """Compute the LU factors of ``A − shift M`` by MUMPS. Collective."""
    pc = PETSc.PC().create(pencil.A.comm)
    pc.setOptionsPrefix(f"{prefix}modes_")
    pc.setOperators(shifted(pencil.A, pencil.M, shift))
    factor_package(pc)
    factors = pc.getFactorMatrix()
    factors.setMumpsIcntl(8, 1)  # for one field, scaling by the diagonal is enough
    # The dofs of an edge, a face or a cell have the same neighbours, so MUMPS may order them as one.
    dofmap = pencil.system.spaces[0].dofmap
    layout = dofmap.dof_layout
    dims = range(pencil.system.spaces[0].mesh.topology.dim + 1)
    if (block := gcd(*(len(layout.entity_dofs(d, 0)) for d in dims)) * dofmap.bs) > 1:
        factors.setMumpsIcntl(15, -block)
    pc.setUp()
    if anywhere(pencil.system.comm, pc.getFailedReason()):
        raise RuntimeError("The eigensolver's block iteration cannot factorise the matrix.")
    return pc
