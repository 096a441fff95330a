"""Eigenvalue problems."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from .._assembly.analysis.blocks import Bilinear
from .._assembly.conditions.condition import GivenCondition
from .._assembly.interior.prepared import Compiler, CompilerOptions
from .._boundary.true_boundary import TrueBoundary, unpack
from .._kernels.build import SCALAR
from .._solvers.eigen.eps import SharedEps
from .._solvers.eigen.pencil import Pairs, Pencil
from .._solvers.eigen.rayleigh_ritz import (
    functions_of,
    hermitian_forms,
    improved,
    report_large_change,
)
from .._solvers.eigen.solver import EigenSolver
from .._solvers.eigen.spectrum import estimate
from .._solvers.eigen.vectors import as_petsc
from .._solvers.eigen.wanted import LARGEST
from .._solvers.options.options import Options
from .._solvers.options.substitution import substitute_symmetric
from .._support.arrays import Array
from .base import require_finite
from .energy import Energy
from .equations import Equations
from .matrix import ProblemMatrix
from .unknowns import Solution

# With real scalars, the boundary terms can split a double eigenvalue into a complex pair.
_NEARLY_REAL = 1e-10 if SCALAR.kind == "c" else 1e-3


class EigenProblem:
    """Find ``λ`` and ``u`` such that ``a(u, v) = λ m(u, v)`` for all ``v``, on the true domain.

    It needs ``slepc4py``. Construction and :meth:`solve` are collective.

    The values of the boundary conditions are taken as zero. The constrained rows of the mass
    matrix are zero, so their eigenvalues are infinite and shift-and-invert does not find them. If
    the mass form acts on an H(curl) or H(div) field, the eigenvalue zero is left out.

    If both forms are symmetric, or Hermitian, the eigenvalues are real and the eigenfunctions are
    orthogonal. After :func:`symmetrize` the matrices are then Hermitian too. Otherwise a
    Rayleigh-Ritz step on the true domain restores the symmetry.

    Args:
        a: The stiffness form in UFL, or a list of lists of them with ``None`` for a zero block.
        m: The mass form, with the same blocks as ``a``.
        boundary: The true boundary of the mesh.
        petsc_options_prefix: The prefix of this problem's SLEPc options, such as ``"modes_"``.
        bcs: Conditions from :func:`dirichletbc`, :func:`slipbc` and :func:`tangentialbc`. On flat
            parts of the boundary, conditions from ``dolfinx.fem.dirichletbc`` may be used too.
        natural: How natural conditions are imposed on the true boundary: ``"conservative"`` or
            ``"pointwise"``. See :class:`LinearProblem`.
        petsc_options: Options for SLEPc, without the prefix. By default the lowest eigenvalues are
            computed. ``eps_target`` asks for those nearest to a given value, and options such as
            ``eps_largest_magnitude`` for other parts of the spectrum.
        form_compiler_options: Options for FFCx.
        jit_options: Options for DOLFINx's JIT compiler.

    Raises:
        ImportError: If ``slepc4py`` is not installed.
        TypeError: If ``boundary`` is not a :class:`TrueBoundary`, or ``bcs`` is not a list of
            conditions.
        ValueError: If the forms and the conditions are not on matching spaces of
            ``boundary.mesh``, or another argument has an invalid value.
        NotImplementedError: If a form has an unsupported element or term.

    Example:
        The lowest eigenvalue of a drum of radius 1 is the square of the first zero of the Bessel
        function J₀, 2.40483² = 5.7832:

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 3))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> m = ufl.inner(u, v) * ufl.dx
        >>> bc = pefem.dirichletbc(0.0, data.faces("circle"), V)
        >>> problem = pefem.EigenProblem(
        ...     a, m, bcs=[bc], boundary=data.boundary, petsc_options_prefix="drum_"
        ... )
        >>> values, modes = problem.solve(1)
        >>> print(f"{values[0].real:.3f}")
        5.783
    """

    def __init__(
        self,
        a: Bilinear,
        m: Bilinear,
        *,
        boundary: TrueBoundary,
        petsc_options_prefix: str,
        bcs: Sequence[GivenCondition] | None = None,
        natural: str = "conservative",
        petsc_options: Mapping[str, object] | None = None,
        form_compiler_options: CompilerOptions = None,
        jit_options: CompilerOptions = None,
    ) -> None:
        options = Options(petsc_options_prefix, petsc_options)
        compiler = Compiler(form_compiler_options, jit_options)
        self._equations = equations = Equations(
            a, m, unpack(boundary), bcs, natural, None, compiler
        )
        self._system = equations.system
        self._A = ProblemMatrix(equations, a)
        self._M = ProblemMatrix(equations, m, conditions=False)
        equations.check_conditions()
        equations.family_check.is_done = True  # skip it: unstable modes are far from the lowest
        self._mass = Energy(equations, self._M.forms)
        if not self._system.is_symmetric_form:  # otherwise that waits for the matrices
            substitute_symmetric(options, self.A, outer="st_")
        self._shared = SharedEps(self._system.comm, options)

    def solve(self, n: int) -> tuple[Array, list[Solution]]:
        """Compute ``n`` eigenvalues, by default the lowest, and their eigenfunctions. Collective.

        A multiple eigenvalue is repeated. If ``m`` is indefinite, as in buckling, the default is
        the eigenvalues of smallest magnitude. Each call assembles both matrices with the current
        values of their coefficients.

        Args:
            n: The number of eigenvalues, from 1 to the number of dofs minus 2.

        Returns:
            An array of the eigenvalues and a list of the eigenfunctions, sorted by increasing real
            part. The array is real unless some eigenvalue is clearly complex. Each eigenfunction is
            a ``Function``, or a list of them for block forms, scaled so that ``|m(u, u)| = 1``.
            If PETSc has real scalars, the value of a complex pair with the positive imaginary part
            gets the real part of its eigenfunction, and the other value gets the imaginary part.

        Raises:
            ValueError: If ``n`` is out of range, a matrix contains NaN or infinity, or the options
                ask for a solver or a part of the spectrum that is not supported.
            RuntimeError: If the eigensolver fails, finds fewer than ``n`` eigenvalues, or returns a
                pair that does not solve the equations.

        Example:
            The Neumann eigenvalues of the unit disk start with zero. A double eigenvalue follows,
            at the square of the first zero of J₁′, 1.84118² = 3.390:

            >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
            >>> V = fem.functionspace(data.mesh, ("Lagrange", 3))
            >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
            >>> m = ufl.inner(u, v) * ufl.dx
            >>> problem = pefem.EigenProblem(
            ...     a, m, boundary=data.boundary, petsc_options_prefix="neumann_"
            ... )
            >>> values, modes = problem.solve(3)
            >>> print(*(f"{abs(value):.3f}" for value in values))
            0.000 3.390 3.390
        """
        if not isinstance(n, int | np.integer) or not 0 < n < self.A.getSize()[0] - 1:
            raise ValueError(
                "The number of eigenvalues n must be an integer from 1 to "
                f"{self.A.getSize()[0] - 2}, not {n!r}."
            )
        self._A.assemble(rescale=True)
        self._M.assemble()
        require_finite(self._system, self.A, "stiffness matrix")
        require_finite(self._system, self.M, "mass matrix")
        for form in (*self._A.forms.values(), *self._M.forms.values()):
            form.check_states()
        system = self._system
        spectrum = estimate(system, self._A.forms, self._M.forms, self.A, self.M)
        pencil = Pencil(system, self.A, self.M, spectrum.below)
        forms = None
        if not system.is_symmetric_form:
            forms = hermitian_forms(system, self._A.forms, self._M.forms, self._equations.extended)
        create_solver = partial(EigenSolver, self._shared, pencil, spectrum, self._A.forms)
        solver = create_solver(forms)
        found, wanted = solver.solve(n)

        # The form of the Rayleigh-Ritz step has no penalty, so it holds only for smooth modes.
        pairs = improved(pencil, forms, found) if forms and wanted.part not in LARGEST else None
        if pairs is None:
            if solver.relies_on_ritz:
                found, wanted = create_solver(None).solve(n)
            found = found.take(np.s_[:n])
            if np.iscomplexobj(found.values):  # otherwise they are those of a Hermitian pencil
                sizes = np.abs(found.values) + wanted.resolution
                if (np.abs(found.values.imag) <= _NEARLY_REAL * sizes).all():
                    found = Pairs(found.values.real, found.storable_vectors())
                found = pencil.separated(found, spectrum.spacing)
            pairs = self._normalised(pencil, found, has_kernel=spectrum.zero_modes is not None)
        elif system.comm.rank == 0:
            report_large_change(found.values, pairs.values, wanted, n, self._shared.options.prefix)
        pairs = pairs.take(wanted.order(pairs.values)[:n])
        pairs = pairs.take(np.argsort(pairs.values.real, kind="stable"))
        modes = functions_of(system, self.A, pairs.vectors * self._signs(pencil, pairs)[:, None])
        self._equations.note_solution([u for mode in modes for u in mode])
        return pairs.values, [mode if system.layout.blocked else mode[0] for mode in modes]

    def _normalised(self, pencil: Pencil, pairs: Pairs, has_kernel: bool) -> Pairs:
        """Turn the pencil's pairs into the problem's, with ``|m(u, u)| = 1``."""
        # xᴴ M x is not m(u, u) if M sums the rows of duplicated or linked dofs, or has zero rows
        # for the constrained dofs of an H(curl) or H(div) field.
        needs_integral = self._system.has_continuity or self._system.has_links or has_kernel

        def masses(vectors: Array) -> Array:
            given = as_petsc(self.A, vectors)
            return np.array([self._mass(x) if needs_integral else x.dot(self.M @ x) for x in given])

        vectors = pencil.restore(pairs.storable_vectors())
        if (is_part := pairs.are_parts()).any():
            # Turn a complex mode until its two parts have equal masses, so one factor scales both.
            values, modes = pairs.take(is_part)
            real = pencil.restore(modes.real)
            imag = pencil.restore(modes.imag * np.sign(values.imag)[:, None])
            a, b, both = map(masses, (real, imag, real + imag))
            angles = np.pi / 4 - np.arctan2(both - a - b, a - b) / 2
            turned = (real + 1j * imag) * np.exp(1j * angles)[:, None]
            vectors[is_part] = np.where(values.imag[:, None] > 0, turned.real, turned.imag)
        return Pairs(pairs.values, vectors / np.sqrt(np.abs(masses(vectors)))[:, None])

    def _signs(self, pencil: Pencil, pairs: Pairs) -> Array:
        """Return the factors of size one that make each whole mode's largest entry positive."""
        # The entries are compared in their fields' scales. A rank may have none.
        scaled = np.pad(pairs.vectors / pencil.scales.columns, ((0, 0), (0, 1)))
        rows = np.arange(len(scaled))
        peaks = np.array(self._system.comm.allgather(scaled[rows, np.abs(scaled).argmax(1)]))
        peak = peaks[np.abs(peaks).argmax(0), rows]
        return np.where(pairs.are_parts(), 1, np.abs(peak) / peak)

    @property
    def A(self) -> PETSc.Mat:
        """The stiffness matrix, including all boundary terms. :meth:`solve` assembles it."""
        return self._A.mat

    @property
    def M(self) -> PETSc.Mat:
        """The mass matrix, with zeros in the constrained rows. :meth:`solve` assembles it."""
        return self._M.mat

    @property
    def solver(self) -> Any:
        """The SLEPc ``EPS``. Whatever you set on it counts like an option, in all later solves.

        After a solve it holds the eigenpairs of :attr:`A` and :attr:`M` that its iteration found.
        Take the results from :meth:`solve`, which completes and improves those pairs.
        """
        return self._shared.eps
