"""Eigenvalue problems."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.algebra.layout import entries
from .._assembly.analysis.blocks import Bilinear
from .._assembly.analysis.character import (
    diagonal_coefficients,
    is_tested_with_piola,
    looks_definite,
)
from .._assembly.conditions.condition import GivenCondition
from .._assembly.interior.prepared import Compiler, CompilerOptions
from .._boundary.true_boundary import TrueBoundary, unpack
from .._kernels.build import SCALAR
from .._solvers.defaults import direct_options
from .._solvers.eigen import modes
from .._solvers.eigen.lobpcg import Pairs
from .._solvers.eigen.pencil import Pencil, finite_pencil
from .._solvers.eigen.spectrum import LARGEST, check_solver, wanted_part
from .._solvers.eigen.zero_modes import kernel_radius, leave_out_zero
from .._solvers.failures import explained, reason_name
from .._solvers.options.options import Options
from .._solvers.options.substitution import substitute_symmetric
from .._support.arrays import Array
from .._support.parallel import anywhere, extent
from .._support.reporting import logger
from .base import require_finite
from .energy import Energy
from .equations import Equations
from .matrix import ProblemMatrix
from .unknowns import Solution

_NEARLY_REAL = 1e-3  # the boundary terms can split a double eigenvalue into a complex pair

# These two are in units of the spacing that EigenProblem._below_the_spectrum returns.
_NEARER = 0.99  # raises the shift for multigrid, which needs only a nonsingular matrix
_ABOVE_ZERO = 50.0  # a shift above the kernel; the lowest mode of a convex cavity is at 100 or more


class EigenProblem:
    """Find ``λ`` and ``u`` such that ``a(u, v) = λ m(u, v)`` for all ``v``, on the true domain.

    It needs ``slepc4py``. Construction and :meth:`solve` are collective.

    The values of the boundary conditions are taken as zero. The constrained rows of the mass
    matrix are zero, so their eigenvalues are infinite and shift-and-invert does not find them. If
    the mass form acts on an H(curl) or H(div) field, the eigenvalue zero is left out.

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
        try:
            from slepc4py import SLEPc
        except ImportError as error:
            raise ImportError("EigenProblem needs slepc4py. Install it beside petsc4py.") from error
        self._options = options = Options(petsc_options_prefix, petsc_options)
        compiler = Compiler(form_compiler_options, jit_options)
        equations = Equations(a, m, unpack(boundary), bcs, natural, None, compiler)
        self._system = equations.system
        self._A = ProblemMatrix(equations, a)
        self._M = ProblemMatrix(equations, m, conditions=False)
        equations.family_check.is_done = True  # skip it: unstable modes are far from the lowest
        self._mass = Energy(equations, self._M.forms)
        self._has_kernel = any(map(is_tested_with_piola, self._M.forms.values()))
        self._user_has_solver = self._has_lobpcg_pairs = False
        self._make_solver(SLEPc.EPS)
        substitute_symmetric(options, self.A, outer="st_")
        options.defaults |= {"st_type": "sinvert", "eps_tol": 1e-12}
        if options.chosen("st_pc_type") in (None, "lu"):
            options.defaults |= {f"st_{key}": value for key, value in direct_options().items()}

    def _make_solver(self, kind: Any) -> None:
        self._eps = kind().create(self._system.comm)
        self._eps.setOptionsPrefix(self._options.prefix)
        self._eps.setProblemType(kind.ProblemType.GNHEP)
        # The part of the spectrum that the user set on the solver, and the part last set here.
        self._which_asked = self._which_set = kind.Which.TARGET_MAGNITUDE
        self._eps.setWhichEigenpairs(self._which_set)

    def solve(self, n: int) -> tuple[Array, list[Solution]]:
        """Compute ``n`` eigenvalues, by default the lowest, and their eigenfunctions. Collective.

        Each call assembles both matrices with the current values of their coefficients.

        Args:
            n: The number of eigenvalues, from 1 to the number of dofs minus 2.

        Returns:
            An array of the eigenvalues and a list of the eigenfunctions, sorted by increasing real
            part. The array is real unless some eigenvalue is clearly complex. Each eigenfunction is
            a ``Function``, or a list of them for block forms, scaled so that ``m(u, u) = 1``. If
            PETSc has real scalars, the two functions of a complex pair are the real and the
            imaginary part of its eigenfunction.

        Raises:
            ValueError: If ``n`` is out of range, a matrix contains NaN or infinity, or the options
                ask for a solver or a part of the spectrum that is not supported.
            RuntimeError: If the eigensolver fails, or finds fewer than ``n`` eigenvalues.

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
                f"The number of eigenvalues n must be from 1 to {self.A.getSize()[0] - 2}, "
                f"not {n!r}."
            )
        self._A.assemble(rescale=True)
        self._M.assemble()
        require_finite(self._system, self.A, "stiffness matrix")
        require_finite(self._system, self.M, "mass matrix")
        self._pencil = Pencil(self._system, self.A, self.M)
        target, spacing = self._below_the_spectrum()
        found = self._by_multigrid(n, target, spacing) or self._by_slepc(n, target, spacing)
        order = np.argsort(found.values.real, kind="stable")
        values = found.values[order]
        functions = [self._function(found.vectors[i]) for i in order]
        tolerance = _NEARLY_REAL if SCALAR.kind != "c" else 1e-10
        if (np.abs(values.imag) <= tolerance * (np.abs(values) + 1e-3 * spacing)).all():
            values = values.real
        return values, functions

    def _by_slepc(self, n: int, target: float, spacing: float) -> Pairs:
        """Compute the wanted part of the spectrum with SLEPc, which by default uses LU."""
        if self._has_lobpcg_pairs:
            modes.take_back(self._eps)
        self._has_lobpcg_pairs = False
        if self._eps.getWhichEigenpairs() != self._which_set:
            self._which_asked = self._eps.getWhichEigenpairs()
        part = wanted_part(reason_name(self._eps.Which, self._which_asked).lower(), self._options)
        if part in LARGEST:
            values = self._largest(part, n, target)
        elif part == "smallest_magnitude":  # zero itself may be an eigenvalue
            values = self._nearest("target_magnitude", n, 0.0, spacing, shift=-spacing)
        else:
            which = "target_magnitude" if part == "smallest_real" else part
            for _ in range(8):
                values = self._nearest(which, n, target, spacing)
                if self._options.chosen("eps_target") or values.real.min() > target:
                    break
                target = 2 * values.real.min() - target - spacing
        vectors = [self._vector(i, value.imag < 0) for i, value in enumerate(values)]
        return Pairs(values, np.array(vectors))

    def _by_multigrid(self, n: int, target: float, spacing: float) -> Pairs | None:
        """Compute the lowest eigenpairs of a large problem by LOBPCG with multigrid.

        Returns ``None`` if the user has configured SLEPc, or the method is unsuitable or stalls.
        """
        system = self._system
        options = self._options
        has_user_options = self._user_has_solver or options.starting_with(options.prefix)
        if anywhere(system.comm, bool(has_user_options)) or not modes.suits(system, n):
            return None
        # Multigrid needs a definite form. A reaction term of the opposite sign is left to SLEPc.
        if (0, 0) not in self._A.forms or not looks_definite(self._A.forms[0, 0]):
            return None
        shift = target + _NEARER * spacing
        with explained("The eigensolver"):
            found = modes.lowest_modes(system, self.A, self.M, n, shift, options.prefix)
            if found is not None:
                self._make_solver(type(self._eps))
                modes.hand_over(self._eps, self.A, self.M, found, shift)
                self._has_lobpcg_pairs = True
        if found is None and system.comm.rank == 0:
            logger.warning("%s: multigrid stalled; falling back to LU.", options.prefix)
        return found

    def _below_the_spectrum(self) -> tuple[float, float]:
        """Estimate a shift below the lowest eigenvalue, and the spacing of eigenvalues there."""
        comm = self._system.comm
        msh = self._system.spaces[0].mesh
        lowest = 0.0
        stiffest = np.inf
        # In a waveguide, the field along the axis has a negative mass, so it gives no bound.
        diagonal = partial(diagonal_coefficients, piola=self._has_kernel)
        for (i, j), mass in self._M.forms.items():
            if i == j and (stiffness := self._A.forms.get((i, i))) is not None:
                rho = diagonal(mass, 0).real
                q, p = (diagonal(stiffness, order).real[rho > 0] for order in (0, 1))
                lowest = min(lowest, (q / rho[rho > 0]).min(initial=0.0))
                stiffest = min(stiffest, (p / rho[rho > 0])[p > 0].min(initial=np.inf))
        spacing = comm.allreduce(stiffest, MPI.MIN) / extent(comm, msh.geometry.x) ** 2
        if not np.isfinite(spacing):  # no mass in the volume, as in Steklov's problem
            spacing = self._pencil.A.norm() / self._pencil.M.norm() / self.A.getSize()[0]
        spacing *= 0.1
        return comm.allreduce(lowest, MPI.MIN) - spacing, spacing

    def _nearest(
        self, which: str, n: int, target: float, spacing: float, shift: float | None = None
    ) -> Array:
        """Compute the ``n`` eigenvalues nearest to a target, by shift-and-invert.

        The user's ``eps_target`` takes precedence over ``target``.
        """
        self._options.defaults["st_type"] = "sinvert"
        self._eps.setTarget(target)
        if self._has_kernel:
            above = _ABOVE_ZERO * spacing
            leave_out_zero(self._eps, kernel_radius(self._pencil.A, self._pencil.M, above))
            with self._options.applied(), explained("The eigensolver", "Check eps_target."):
                given = PETSc.Options(self._options.prefix).getScalar("eps_target", target)
            # Close to zero, round-off in the kernel would swamp the wanted values.
            shift = above if abs(given) < above else None
        values = self._converged(self._pencil.A, self._pencil.M, which, n, shift)
        distance = np.abs(values - self._eps.getST().getShift())
        return _first(n, values[distance < 1e13 * distance.min(initial=np.inf)])

    def _largest(self, which: str, n: int, below: float) -> Array:
        """Compute the ``n`` largest finite eigenvalues, by iterating with ``M⁻¹ A``.

        The infinite eigenvalues of the constrained rows are first moved to ``below``.
        """
        self._options.defaults["st_type"] = "shift"
        A, M = finite_pencil(self._system, self._pencil.A, self._pencil.M, below)
        values = _first(n, self._converged(A, M, which, n, 0.0))
        if np.isclose(values, below, rtol=1e-6, atol=0).any():
            raise RuntimeError(
                f"The eigensolver found fewer than {n} eigenvalues for eps_{which} above "
                f"{below:.3g}. Ask for fewer, or set eps_target instead."
            )
        return values

    def _converged(
        self, A: PETSc.Mat, M: PETSc.Mat, which: str, n: int, shift: float | None
    ) -> Array:
        """Run SLEPc, and return all converged eigenvalues, the best match for ``which`` first."""
        eps = self._eps
        eps.setOperators(A, M)
        eps.setDimensions(n, min(max(2 * n, n + 20), A.getSize()[0]), PETSc.DETERMINE)
        remedy = (
            "Check petsc_options. If the matrix pencil is singular (both forms vanish for the same "
            "function), add a boundary condition or a Lagrange multiplier."
        )
        with self._options.applied(), explained("The eigensolver", remedy):
            eps.setFromOptions()
            self._which_set = getattr(eps.Which, which.upper())
            eps.setWhichEigenpairs(self._which_set)
            check_solver(eps, self._options)
            if self._options.chosen("st_shift") is None:
                eps.getST().setShift(eps.getTarget() if shift is None else shift)
            eps.solve()
            values = [eps.getEigenvalue(i) for i in range(eps.getConverged())]
        return np.array(values, dtype=complex)

    def _vector(self, i: int, second_of_pair: bool) -> Array:
        """Return the owned entries of SLEPc's eigenvector ``i``.

        With real scalars, the second vector of a complex pair is the imaginary part.
        """
        x, imaginary = self.A.createVecs()
        self._eps.getEigenvector(i, x, imaginary)
        return entries(imaginary if second_of_pair and SCALAR.kind != "c" else x)

    def _function(self, vector: Array) -> Solution:
        """Turn the owned entries of an eigenvector into a normalised eigenfunction."""
        x, Mx = self.A.createVecs()
        x.array_w[:] = vector
        self._pencil.restore(x)
        # Make the largest entry positive, so that the sign does not depend on the solver.
        values = x.array_r
        mine = values[np.abs(values).argmax()] if len(values) else 0.0
        peak = max(self._system.comm.allgather(mine), key=abs)
        self.M.mult(x, Mx)
        x.scale(abs(peak) / peak / np.sqrt(abs(x.dot(Mx))))
        functions = [fem.Function(V) for V in self._system.spaces]
        self._system.layout.assign(x, functions)
        # Here xᴴ M x is not m(u, u): M sums the rows of duplicated dofs, and has zero rows for the
        # constrained dofs of an H(curl) or H(div) field.
        if self._system.has_continuity or self._has_kernel:
            x.scale(1 / np.sqrt(abs(self._mass(x))))
            self._system.layout.assign(x, functions)
        return functions if self._system.layout.blocked else functions[0]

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
        """The SLEPc ``EPS``.

        Once this property has been read, every solve uses this solver, even where a large problem
        would otherwise be solved with multigrid.
        """
        self._user_has_solver = True
        return self._eps


def _first(n: int, values: Array) -> Array:
    """Return the first ``n`` eigenvalues, or raise ``RuntimeError`` if there are fewer."""
    if len(values) < n:
        raise RuntimeError(
            f"The eigensolver found {len(values)} of {n} eigenvalues. Ask for fewer, refine the "
            "mesh, or raise eps_max_it in petsc_options."
        )
    return values[:n]
