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
_BASIS = 64, 4  # the basis has room for so many vectors, and so many more for each pair
_MOST_STEPS = 100, 2  # likewise
_GHOST = 3.0  # a value this few residuals from the kernel's is one that round-off has brought back
_MOST_DIGITS_IN_A_STEP = 2.0  # so the projected problem need not be solved after each step
_COPIES = 1e3  # values that differ by less than so many times the tolerance may hide further copies
_DEPENDENT = 1e-10  # an eigenvalue of a Gram matrix, relative to the largest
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
        self._radius = radius
        self._found = np.empty(0)

    def start(self, n: int) -> Pairs:
        """Factorise, iterate, and pass the result through the problem's own ``EPS``."""
        shared = self._shared
        eps = shared.eps
        A = self._pencil.A
        count = shared.count(n, self.spare)
        held = shared.count(n, 0)
        region = eps.getRG()
        with explained("The eigensolver"):
            operators = A, self._pencil.M
            shared.configure(operators, _DEFAULTS, self._wanted, 0.0, (held, PETSc.DETERMINE))
            eps.setRG(type(region)().create(eps.comm))  # gd refuses a region
            try:
                eps.setGDInitialSize(held)
                eps.setGDRestart(held, 0)
                eps.getST().setMatMode(eps.getST().MatMode.SHELL)
                eps.setUp()
                if len(left_out := deflation_space(eps)):
                    eps.setDeflationSpace(as_petsc(A, left_out))
                    raise RuntimeError(
                        "The eigensolver's block iteration takes no deflation space."
                    )
                self._begin(count)
                pairs = self.remaining(self._V[:0], count, self.tolerance)
                self._hand_over(pairs.take(np.s_[:held]))
            finally:
                eps.setRG(region)
        return pairs

    def remaining(self, basis: Array, count: int, tolerance: float) -> Pairs:
        """Take further steps, until the best pairs outside the span of ``basis`` have converged."""
        while self._steps * _WIDTH < 3 * count:
            self._step()
        while True:
            known = inner(self._comm, self._V[: self._size], basis)  # (size, vectors of the basis)
            extract = partial(self._ritz_pairs, known, count)
            values, combinations, error = on_root(self._comm, extract)
            if error <= tolerance:
                break
            for _ in range(max(int(log10(min(error, 1) / tolerance) / _MOST_DIGITS_IN_A_STEP), 1)):
                if self._size + 2 * _WIDTH > len(self._V):
                    self._restart(len(basis) + count)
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
        most = _BASIS[0] + _BASIS[1] * count
        self._most_steps = _MOST_STEPS[0] + _MOST_STEPS[1] * count
        self._steps = 0
        first = self._inverted(random_vectors(self._pencil.A, _WIDTH, seed=0))
        self._V = np.empty((most, first.shape[1]), first.dtype)
        self._H = np.zeros((most, most), first.dtype)
        self._size = 0  # the vectors whose images are known; one more block follows them
        self._V[:_WIDTH] = self._orthonormal(first)

    def _inverted(self, block: Array) -> Array:
        return solutions(self._factors, products(self._pencil.M, block))

    def _orthonormal(self, block: Array) -> Array:
        """Orthonormalise a block by its Gram matrix, or else by the slower Gram-Schmidt."""
        gram = inner(self._comm, block, block)
        if (combinations := on_root(self._comm, partial(_inverse_root, gram))) is not None:
            return combinations.T @ block
        result = orthonormal(self._comm, block, dependent=0.0)
        if len(result) < _WIDTH:
            raise RuntimeError("The eigensolver's block iteration has broken down.")
        return result

    def _step(self) -> None:
        """Add one block to the basis, by classical Gram-Schmidt with a second pass."""
        last = slice(self._size, self._size + _WIDTH)
        new = slice(last.stop, last.stop + _WIDTH)
        self._steps += 1
        if new.stop > len(self._V) or self._steps > self._most_steps:
            raise RuntimeError("The eigensolver's block iteration has stalled.")
        V = self._V[: last.stop]
        images = self._inverted(V[last])
        self._H[: last.stop, last] = inner(self._comm, V, images)
        images -= self._H[: last.stop, last].T @ V
        block = self._orthonormal(images)
        self._V[new] = self._orthonormal(block - inner(self._comm, V, block).T @ V)
        self._H[new, last] = inner(self._comm, self._V[new], images)
        self._size = last.stop

    def _restart(self, needed: int) -> None:
        """Shrink the basis to its best Schur vectors, as the Krylov-Schur method does."""
        size = self._size
        if (form := on_root(self._comm, partial(self._schur_form, needed))) is None:
            raise RuntimeError("The eigensolver's block iteration has broken down.")
        T, Y = form
        kept = len(T)
        coupling = self._H[size : size + _WIDTH, :size] @ Y
        self._H[:] = 0
        self._H[: kept + _WIDTH, :kept] = np.vstack([T, coupling])
        self._V[:kept] = Y.T @ self._V[:size]
        self._V[kept : kept + _WIDTH] = self._V[size : size + _WIDTH]
        self._size = kept

    def _schur_form(self, needed: int) -> tuple[Array, Array] | None:
        """Return ``T`` and ``Y`` with ``H Y = Y T`` for the best values, up to a gap, if any."""
        count = needed + (self._size - needed) // 3
        H = self._H[: self._size, : self._size]
        distances = np.sort(self._distances(scipy.linalg.eigvals(H)))[count - 1 : count + _WIDTH]
        if len(distances) < 2 or not np.isfinite(distances).all():
            return None
        gap = np.diff(distances).argmax()
        limit = distances[gap : gap + 2].mean()

        def is_kept(real: complex, imaginary: float = 0.0) -> bool:
            return bool(self._distances(np.array(real + 1j * imaginary)) < limit)

        try:
            T, Y, kept = scipy.linalg.schur(H, sort=is_kept)
        except np.linalg.LinAlgError:  # the reordering has moved a value across the limit
            return None
        return T[:kept, :kept], Y[:, :kept]

    def _distances(self, inverses: Array, residuals: Array | float = 0.0) -> Array:
        """Rank the eigenvalues of ``H``. Those of the kernel get infinity."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.shift + 1 / inverses
        is_skipped = ~(np.abs(values) >= self._radius)
        if self._radius:
            is_skipped |= np.abs(inverses + 1 / self.shift) < _GHOST * residuals
        return np.where(is_skipped, np.inf, self._wanted.distances(values))

    def _ritz_pairs(self, known: Array, count: int) -> tuple[Array, Array, float]:
        """Solve the projected problem, after deflating the ``known`` combinations of the basis.

        Returns:
            The best ``count`` values, their combinations of the basis as columns, and the largest
            of their relative residuals.
        """
        size = self._size
        H = self._H[: size + _WIDTH, :size]
        others = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
        inverses, vectors = scipy.linalg.eig(others.conj().T @ H[:size] @ others)
        combinations = others @ vectors
        residuals = np.linalg.norm(H[size:] @ combinations, axis=0)
        distances = self._distances(inverses, residuals)
        best = np.argsort(distances, kind="stable")[:count]
        if np.isfinite(distances[best]).sum() < count:
            return inverses[:0], combinations[:, :0], np.inf
        errors = (residuals[best] - EPS * np.abs(H).max()) / np.abs(inverses[best])
        return self.shift + 1 / inverses[best], combinations[:, best], errors.max()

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


def _inverse_root(gram: Array) -> Array | None:
    """Return orthonormal combinations as columns, or ``None`` if round-off would spoil them."""
    weights, directions = np.linalg.eigh(np.nan_to_num(gram, posinf=0.0, neginf=0.0))
    return directions / np.sqrt(weights) if weights[0] > _DEPENDENT * weights[-1] else None


def _factorise(pencil: Pencil, shift: complex, prefix: str) -> PETSc.PC:
    """Compute the LU factors of ``A − shift M`` by MUMPS. Collective."""
    pc = PETSc.PC().create(pencil.A.comm)
    pc.setOptionsPrefix(f"{prefix}modes_")
    pc.setOperators(shifted(pencil.A, pencil.M, shift))
    factor_package(pc)
    factors = pc.getFactorMatrix()
    factors.setMumpsIcntl(8, 1)  # for one field, scaling by the diagonal is enough
    # The dofs of an edge, a face or a cell have the same neighbours, so MUMPS orders them as one.
    dofmap = pencil.system.spaces[0].dofmap
    layout = dofmap.dof_layout
    dims = range(pencil.system.spaces[0].mesh.topology.dim + 1)
    if (block := gcd(*(len(layout.entity_dofs(d, 0)) for d in dims)) * dofmap.bs) > 1:
        factors.setMumpsIcntl(15, -block)
    pc.setUp()
    if anywhere(pencil.system.comm, pc.getFailedReason()):
        raise RuntimeError("The eigensolver's block iteration cannot factorise the matrix.")
    return pc
