"""The matrices that are passed to SLEPc, and the test that each of their eigenpairs must pass."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.linalg

from ..._assembly.system import System
from ..._kernels.build import SCALAR
from ..._kernels.rows import products, sum_on_one_pattern
from ..._support.arrays import Array
from ..._support.parallel import anywhere, on_root
from ..petsc_utils import matvec, scaled_copy
from ..scaling.nullspace import Deflation, constant_null_vectors
from ..scaling.scales import Scales
from ..structure import symmetry_of
from .vectors import inner, orthonormal

# A component that is zero in a mode holds the solver's noise. So no component is taken to be
# smaller than this fraction of the largest one.
_SMALLEST_COMPONENT = 1e-2
# Without scaling, the backward error of a pair grows with the ratio of the fields' scales.
_SIMILAR_SCALES = 300.0
# Copies of an eigenvalue differ by this fraction of it, or by this many spacings if it is zero.
_EQUAL = 1e-8
_EQUAL_TO_ZERO = 1e-7
_HERMITIAN = 1e-9  # the asymmetry of a projected matrix, relative to its size


class Pairs(NamedTuple):
    """Eigenvalues ``(pairs,)``, and their eigenvectors ``(pairs, owned dofs)``."""

    values: Array
    vectors: Array

    def take(self, which: Array | slice) -> "Pairs":
        """Return some of the pairs."""
        return Pairs(self.values[which], self.vectors[which])

    def are_parts(self) -> Array:
        """Return a mask of the eigenvectors of which a real PETSc can store only one part."""
        return (self.values.imag != 0) & (SCALAR.kind != "c")

    def storable_vectors(self) -> Array:
        """Return the vectors. With real scalars, a complex pair gives a real and imaginary part."""
        if SCALAR.kind == "c":
            return self.vectors
        return np.where(self.values.imag[:, None] < 0, self.vectors.imag, self.vectors.real)

    def added_to(self, comm: MPI.Comm, basis: Array) -> Array:
        """Return an orthonormal basis for the span of ``basis`` and these vectors. Collective."""
        vectors = self.vectors
        if SCALAR.kind != "c":  # both parts, since only one value of a complex pair may be here
            vectors = np.vstack([vectors.real, vectors.imag[self.values.imag != 0]])
        return orthonormal(comm, np.vstack([basis, vectors]))


class Pencil:
    """A regular, well-scaled pencil with the eigenvalues of a problem. All methods are collective.

    With one field, both matrices are the problem's own. With several, they may be modified copies.
    Vectors are the rows of arrays ``(vectors, owned dofs)``.

    Args:
        system: The spaces and their constraints.
        A: The stiffness matrix.
        M: The mass matrix.
        below: A value just below the spectrum.

    Attributes:
        scales: The scales of the problem's own matrices.
        symmetry: What both matrices have.
    """

    def __init__(self, system: System, A: PETSc.Mat, M: PETSc.Mat, below: float) -> None:
        self.system = system
        self.scales = scales = _scales(system, A, M, below)
        self.symmetry = symmetry_of(system, scales, A, M)
        # A free constant without mass, such as an enclosed pressure, makes every λ an eigenvalue.
        free = constant_null_vectors(system, A, scales) if scales.count > 1 else []
        massless = [one for one in free if not anywhere(system.comm, matvec(system.layout, M, one))]
        self._deflation = Deflation(system, A, massless, scales) if massless else None
        if self._deflation is not None:
            A = self._deflation.pinned(A)
        is_scaled = scales.count > 1 and _spread(system.comm, scales) > _SIMILAR_SCALES
        self._columns: Array | float = 1.0
        if is_scaled:
            both = scales.rows, scales.columns
            rows, self._columns = (scales.symmetric,) * 2 if any(self.symmetry) else both
            A, M = (scaled_copy(B, rows, self._columns) for B in (A, M))
            scales = _scales(system, A, M, below)
        self._couplings = scales.couplings
        self._mass_blocks = _scales(system, M, M, 0.0).couplings.blocks
        self.A = A
        self.M = M

    def make_finite(self, value: float) -> None:
        """Move the infinite eigenvalues of the constrained rows to ``value``.

        The rows ``C x = 0`` become ``value · s C x = λ s C x``, where ``s`` scales them like ``M``.
        """
        Q = self.system.directional_projector()
        Q.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        replaced = Q.createVecLeft()
        replaced.array[:] = self.system.replaced()
        Q.setDiagonal(replaced, PETSc.InsertMode.ADD_VALUES)
        C = Q.matMult(self.A)
        s = self.M.norm() / self.A.norm()
        self.A = shifted(shifted(self.A, C, 1.0), C, -value * s)
        self.M = shifted(self.M, C, -s)
        if anywhere(self.system.comm, self.M.getDiagonal().array_r == 0):
            raise ValueError(
                "The mass form is zero for some unknowns, such as a pressure, so the largest "
                "eigenvalues are infinite. Set eps_target near the eigenvalues that you want."
            )

    def pairs_in(self, basis: Array) -> Pairs:
        """Return the eigenpairs in an invariant subspace, given an orthonormal basis of it.

        If the pencil is Hermitian and definite there, the array of the values is real, and the
        vectors are orthogonal in both matrices.
        """
        comm = self.system.comm
        inertia = products(self.M, basis)
        forces = products(self.A, basis)
        if self.system.is_symmetric_form:
            projected = inner(comm, basis, forces), inner(comm, basis, inertia)
            # They are Hermitian too if only the sign of a constraint's equation spoils the pencil.
            is_hermitian = self.symmetry.hermitian or all(map(_is_hermitian, projected))
            if is_hermitian and (found := on_root(comm, partial(definite_pairs, *projected))):
                return Pairs(found[0], found[1].T @ basis)
        tests = orthonormal(comm, inertia, dependent=0.0)
        A = inner(comm, tests, forces)
        M = inner(comm, tests, inertia)
        # LAPACK would balance M⁻¹ A, which is nearly triangular, and lose half of the digits.
        values, coefficients = on_root(comm, partial(scipy.linalg.eig, A, M))
        return Pairs(values, coefficients.T @ basis)

    def separated(self, pairs: Pairs, spacing: float) -> Pairs:
        """Make the vectors of each multiple eigenvalue orthogonal. They may be nearly parallel."""
        values = pairs.values
        are_equal = np.isclose(values[:, None], values, rtol=_EQUAL, atol=_EQUAL_TO_ZERO * spacing)
        first = are_equal.argmax(1)
        vectors = pairs.vectors.copy()
        for copies in (first == i for i in np.unique(first)):
            vectors[copies] = orthonormal(self.system.comm, vectors[copies], dependent=0.0)
        return Pairs(values, vectors)

    def masses(self, pairs: Pairs) -> Array:
        """Return ``xᴴ M x`` for each eigenvector."""
        inertia = _times(self.M, pairs.vectors)
        return self.system.comm.allreduce(np.einsum("vi,vi->v", pairs.vectors.conj(), inertia))

    def backward_errors(self, pairs: Pairs) -> Array:
        """Return each pair's largest backward error in any component of any field."""
        values, vectors = pairs
        residuals = _times(self.A, vectors) - values[:, None] * _times(self.M, vectors)
        errors = []
        for value, x, residual in zip(values, vectors, residuals, strict=True):
            blocks = self._couplings.blocks + abs(value) * self._mass_blocks
            couplings = self._couplings._replace(blocks=blocks)
            sizes = np.abs(x) + _SMALLEST_COMPONENT * couplings.components.typical(x).max()
            errors.append(couplings.backward_errors(residual, sizes).max())
        return np.array(errors)

    def restore(self, vectors: Array) -> Array:
        """Turn eigenvectors of this pencil into those of the problem."""
        restored = vectors * self._columns
        if self._deflation is not None:
            x = self.A.createVecRight()
            for vector in restored:
                x.array_w[:] = vector
                self._deflation.remove(x)
                vector[:] = x.array_r
        return restored


def definite_pairs(K: Array, M: Array) -> tuple[Array, Array] | None:
    """Solve ``K y = λ M y`` if one matrix is definite. In buckling, that is the stiffness."""
    for sign in (1, -1):
        with suppress(np.linalg.LinAlgError):
            return scipy.linalg.eigh(sign * K, sign * M)
    for sign in (1, -1):
        with suppress(np.linalg.LinAlgError):
            inverses, vectors = scipy.linalg.eigh(sign * M, sign * K)
            return 1 / inverses, vectors
    return None


def _is_hermitian(K: Array) -> bool:
    return bool(np.abs(K - K.conj().T).max(initial=0.0) <= _HERMITIAN * np.abs(K).max(initial=0.0))


def shifted(A: PETSc.Mat, M: PETSc.Mat, shift: complex) -> PETSc.Mat:
    """Create ``A − shift M``. Collective."""
    if (difference := sum_on_one_pattern(A, -shift, M)) is not None:
        return difference
    difference = A.copy()
    difference.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    difference.axpy(-shift, M, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return difference


def _scales(system: System, A: PETSc.Mat, M: PETSc.Mat, shift: float) -> Scales:
    """Fit scales to ``A − shift M``, since a field may have mass but no stiffness. Collective."""
    scales = Scales(system)
    scales.fit(shifted(A, M, shift) if scales.count > 1 and shift else A)
    return scales


def _spread(comm: MPI.Comm, scales: Scales) -> float:
    """Return the largest ratio of the scales of two fields' equations or unknowns. Collective."""
    both = np.array([scales.rows, scales.columns])[:, ~scales.components.constrained]
    largest = np.max(comm.allgather(both.max(1, initial=0.0)), axis=0)
    smallest = np.min(comm.allgather(both.min(1, initial=np.inf)), axis=0)
    return (largest / smallest).max()


def _times(A: PETSc.Mat, vectors: Array) -> Array:
    """Multiply vectors by a matrix, even if they are complex and PETSc is real. Collective."""
    times = partial(products, A)
    if np.iscomplexobj(vectors) and SCALAR.kind != "c":
        return times(vectors.real) + 1j * times(vectors.imag)
    return times(vectors)
