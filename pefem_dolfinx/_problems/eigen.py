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
_NEARER = 0.99  # multigrid needs no more of a shift than makes the matrix regular
_ABOVE_ZERO = 50.0  # a shift, in spacings. The lowest mode of a convex cavity is at 100 or more.


class EigenProblem:
    """Find ``λ`` and ``u`` with ``a(u, v) = λ m(u, v)`` on the true domain, by SLEPc. Collective.

    The constrained rows of the mass matrix are zero, which sends their eigenvalues to infinity,
    where shift-and-invert does not see them. The values of the conditions are taken as zero.

    If an H(curl) or H(div) field has mass, the eigenvalue zero is left out.

    Args:
        a: The stiffness form, or a list of lists of them.
        m: The mass form, likewise.
        boundary: The true boundary.
        petsc_options_prefix: A name that sets this problem's options apart.
        bcs: Conditions of this package, and of DOLFINx on flat parts.
        natural: As for :class:`LinearProblem`.
        petsc_options: Options for SLEPc. ``eps_target`` asks for the values nearest to it;
            ``eps_largest_magnitude`` and the like ask for other parts of the spectrum.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to DOLFINx's JIT compiler.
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
        equations.family_check.is_done = True  # the modes that would grow are far from the lowest
        self._mass = Energy(equations, self._M.forms)
        self._has_kernel = any(map(is_tested_with_piola, self._M.forms.values()))
        self._is_handed_out = self._holds_ours = False
        self._make_solver(SLEPc.EPS)
        substitute_symmetric(options, self.A, outer="st_")
        options.defaults |= {"st_type": "sinvert", "eps_tol": 1e-12}
        if options.chosen("st_pc_type") in (None, "lu"):
            options.defaults |= {f"st_{key}": value for key, value in direct_options().items()}

    def _make_solver(self, kind: Any) -> None:
        self._eps = kind().create(self._system.comm)
        self._eps.setOptionsPrefix(self._options.prefix)
        self._eps.setProblemType(kind.ProblemType.GNHEP)
        # What the user has asked of the solver object, and what we last told it.
        self._which_asked = self._which_set = kind.Which.TARGET_MAGNITUDE
        self._eps.setWhichEigenpairs(self._which_set)

    def solve(self, n: int) -> tuple[Array, list[Solution]]:
        """``n`` eigenvalues, by default the lowest, and their functions. Collective.

        Returns:
            The values by rising real part, real unless some are clearly complex, and for each a
            function (for block forms, a list) with ``m(u, u) = 1``. In a real build, a complex
            pair gets the real and the imaginary part of its eigenfunction.
        """
        if not isinstance(n, int | np.integer) or not 0 < n < self.A.getSize()[0] - 1:
            raise ValueError(f"n must be from 1 to {self.A.getSize()[0] - 2}, not {n!r}.")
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
        """The wanted part of the spectrum, with factors."""
        if self._holds_ours:
            modes.take_back(self._eps)
        self._holds_ours = False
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
        """The lowest values of a large problem, unless the user has any wishes for SLEPc."""
        system = self._system
        options = self._options
        has_user_options = self._is_handed_out or options.starting_with(options.prefix)
        if anywhere(system.comm, bool(has_user_options)) or not modes.suits(system, n):
            return None
        # With a reaction of the opposite sign, the target is further down.
        if (0, 0) not in self._A.forms or not looks_definite(self._A.forms[0, 0]):
            return None
        shift = target + _NEARER * spacing
        with explained("The eigensolver"):
            found = modes.lowest_modes(system, self.A, self.M, n, shift, options.prefix)
            if found is not None:
                self._make_solver(type(self._eps))
                modes.hand_over(self._eps, self.A, self.M, found, shift)
                self._holds_ours = True
        if found is None and system.comm.rank == 0:
            logger.warning("%s: multigrid stalled; falling back to LU.", options.prefix)
        return found

    def _below_the_spectrum(self) -> tuple[float, float]:
        """A shift under the lowest eigenvalue, and the size of the gaps to expect there."""
        comm = self._system.comm
        msh = self._system.spaces[0].mesh
        lowest = 0.0
        stiffest = np.inf
        # In a waveguide, the field along the axis has a negative mass and bounds nothing.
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
        """The values nearest to the user's target or else to this one, by shift-and-invert."""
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
        """The values at the upper end, by products with the inverse of the mass matrix."""
        self._options.defaults["st_type"] = "shift"
        A, M = finite_pencil(self._system, self._pencil.A, self._pencil.M, below)
        values = _first(n, self._converged(A, M, which, n, 0.0))
        if np.isclose(values, below, rtol=1e-6, atol=0).any():
            raise RuntimeError(
                f"The eigensolver found fewer than {n} values for eps_{which} above {below:.3g}. "
                "Ask for fewer, or give an eps_target instead."
            )
        return values

    def _converged(
        self, A: PETSc.Mat, M: PETSc.Mat, which: str, n: int, shift: float | None
    ) -> Array:
        """Run the solver. Returns all values that have converged, the most wanted first."""
        eps = self._eps
        eps.setOperators(A, M)
        eps.setDimensions(n, min(max(2 * n, n + 20), A.getSize()[0]), PETSc.DETERMINE)
        remedy = "Check petsc_options. If the pencil is singular, add a condition or a multiplier."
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
        """The owned entries of one of SLEPc's vectors."""
        x, imaginary = self.A.createVecs()
        self._eps.getEigenvector(i, x, imaginary)
        return entries(imaginary if second_of_pair and SCALAR.kind != "c" else x)

    def _function(self, vector: Array) -> Solution:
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
        # M has the rows of all copies in one, and none for the dofs of a held trace.
        if self._system.joins or self._has_kernel:
            x.scale(1 / np.sqrt(abs(self._mass(x))))
            self._system.layout.assign(x, functions)
        return functions if self._system.layout.blocked else functions[0]

    @property
    def A(self) -> PETSc.Mat:
        """The stiffness matrix."""
        return self._A.mat

    @property
    def M(self) -> PETSc.Mat:
        """The mass matrix."""
        return self._M.mat

    @property
    def solver(self) -> Any:
        """The SLEPc solver. Once it has been asked for, each solve goes through it alone."""
        self._is_handed_out = True
        return self._eps


def _first(n: int, values: Array) -> Array:
    if len(values) < n:
        raise RuntimeError(
            f"The eigensolver found {len(values)} of {n} eigenvalues. Ask for fewer, refine the "
            "mesh, or raise eps_max_it in petsc_options."
        )
    return values[:n]
