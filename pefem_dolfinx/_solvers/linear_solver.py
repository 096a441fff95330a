"""The linear solver of a problem: its operators, their null space, and checks of its result."""

import weakref
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from .._assembly.algebra.layout import is_scaled_by_set_bc
from .._assembly.matrix import Forms
from .._assembly.system import System
from .._support.arrays import Array
from .acceptance import lu_is_accurate
from .defaults import AROUND_FACTORS, RTOL, direct_options
from .failures import reason_name
from .options import symmetry
from .options.options import Options
from .petsc_utils import matvec, refine_once
from .reuse.bicg_guess import BicgGuess
from .scaling.nullspace import Deflation, attached_null_vectors, constant_null_vectors
from .scaling.scaled_lu import ScaledLU
from .scaling.scales import Scales
from .strategy import Strategy

DIRECT_UP_TO = {2: 20_000, 3: 10_000}
"""For each dimension, the number of dofs that LU solves in a fraction of a second."""

_TRANSPOSING = ("bicg", "cgne")
_NO_FACTORS = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED

# Limits on the relative residual.
_POLISHED = 1e-13  # above this, an LU solve gets one step of iterative refinement
_RESIDUAL = 1e-4  # above this, a solve has failed, whatever the solver reports
_COMPATIBLE = 1e-3  # the limit for a singular problem, whose data carry a discretisation error
_COMPATIBLE_FIELDS = 1e-2  # that limit for several fields, where a constraint has equal weight
_USELESS = 0.5  # above this, the linear solve for a Newton step has failed

_LEFT_OF_A_GUESS = 1e-8  # the fraction of Newton's initial guess that may remain as round-off


def _weakly(method: Callable[..., None]) -> Callable[..., None]:
    """Wrap a bound method in a callback that refers to its object weakly, to avoid a cycle."""
    reference = weakref.WeakMethod(method)

    def callback(*arguments: object) -> None:
        if (alive := reference()) is not None:
            alive(*arguments)

    return callback


class Operators(NamedTuple):
    """The matrices of a linear system.

    Attributes:
        A: The operator.
        P: The matrix to build the preconditioner from, or ``None`` to use ``A``.
        forms: The blocks of the operator's form, from which the kind of problem is recognised.
    """

    A: PETSc.Mat
    P: PETSc.Mat | None
    forms: Forms


class LinearSolver:
    """Configures a KSP for a problem, and checks its results. All methods are collective.

    After each assembly of the matrix, either call :meth:`update` or set :attr:`outdated`.

    Attributes:
        outdated: Whether the next solve must call :meth:`prepare` first. This also applies when
            the user calls the KSP directly, for example through ``solveTranspose``.
        takes_set_bc: Whether the matrix's constrained rows are scaled to match the vectors of the
            free function ``set_bc``.
        serves_newton: Whether the solves are Newton steps. SNES does not check their residuals, so
            this class does.
        strategy: The object that chooses the method.
        deflation: The treatment of the null space, or ``None`` if no null space is known.
        guessed: Whether the null space consists of constants that were detected here, rather than
            attached by the user.
    """

    def __init__(
        self, ksp: PETSc.KSP, system: System, operators: Operators, options: Options
    ) -> None:
        self.ksp = ksp
        self._system = system
        self.options = options
        self._last_setting: list[object] = []
        self.serves_newton = False
        self.layout = system.layout
        self.deflation: Deflation | None = None
        self._shell: PETSc.Mat | None = None
        self._A, self._P = A, P = operators.A, operators.P
        self._residual = 0.0
        self.guessed = False
        self.takes_set_bc = False
        self._operators = A, A if P is None else P
        self.scales = Scales(system)
        self.outdated = False
        self._bicg_guess = BicgGuess(system)
        self._reorthogonalises = False
        if options.flag("ksp_diagonal_scale"):  # otherwise PETSc would leave the matrix scaled
            options.defaults["ksp_diagonal_scale_fix"] = True
        ksp.setPreSolve(_weakly(self._before_solve))
        ksp.setPostSolve(_weakly(self._after_solve))
        direct_up_to = DIRECT_UP_TO[system.spaces[0].mesh.geometry.dim]
        self.strategy = Strategy(ksp, system, self.scales, operators.forms, options, direct_up_to)
        self.strategy.choose(A, P)

    def take(self, system: System, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Switch to other matrices on the same spaces, which may have other conditions."""
        if list(system.rows) != list(self._system.rows):
            self._system = system
            self.scales = Scales(system)
            self._bicg_guess = BicgGuess(system)
            self.strategy.take(system, self.scales)
            if (scaled := self._scaled_lu()) is not None:
                scaled.scales = self.scales
        self._A = A
        self._P = P
        self.outdated = True

    def name_blocks(self, names: list[str]) -> None:
        """Give a ``fieldsplit`` preconditioner the rows of each block, named as in DOLFINx."""
        layout = self._system.layout
        pc = self.ksp.getPC()
        if not layout.blocked or pc.getType() != "fieldsplit":
            return
        comm = self._system.comm
        first = comm.exscan(int(layout.offsets[-1])) or 0
        for i, (name, V) in enumerate(zip(names, layout.spaces, strict=True)):
            start, stop = layout.offsets[i : i + 2].tolist()
            rows = PETSc.IS().createStride(stop - start, first + start, 1, comm)
            rows.setBlockSize(V.dofmap.index_map_bs)
            pc.setFieldSplitIS((f"{i}" if name == "f" else f"{name}_{i}", rows))

    def prepare(self) -> None:
        """Set the KSP's operators for a linear problem. Call this within ``options.applied()``."""
        self.strategy.note_new_matrix()
        self.find_null_space(constants=True)
        self.skip_preconditioning_form()
        self._operators = self.update()
        self.ksp.setOperators(*self._operators)
        self.outdated = False

    def _setting(self) -> list[object]:
        """Return the solver types, null space and operators, which a user may change."""
        ksp = self.ksp
        pc = self.ksp.getPC()
        inner = [pc.getMGSmoother(1)] if self.strategy.in_use() and pc.getType() == "mg" else []
        types = [(solver.getType(), solver.getPC().getType()) for solver in (ksp, *inner)]
        return [types, self._A.getNullSpace().handle, [A.handle for A in ksp.getOperators()]]

    def is_as_left(self) -> bool:
        """Return whether the solver and the null space are unchanged since the last solve."""
        return self._setting() == self._last_setting

    def find_null_space(self, *, constants: bool) -> bool:
        """Fit the scales to the matrix, find its null space, and return whether there is one.

        A null space that the user attached takes precedence. Without one, and if ``constants`` is
        set, look for constant null vectors.
        """
        self.scales.fit(self._A)
        vectors = attached_null_vectors(self._A)
        self.guessed = False
        if constants and not vectors:
            vectors = constant_null_vectors(self._system, self._A, self.scales)
            self.guessed = bool(vectors)
        self.deflation = Deflation(self._system, self._A, vectors, self.scales) if vectors else None
        self._shell = None if self.deflation is None else self.deflation.shell()
        return bool(vectors)

    def update(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Update the solver for the current matrix.

        Returns:
            The operator and the preconditioning matrix to solve with.
        """
        ksp = self.ksp
        pc = self.ksp.getPC()
        operator = self._A
        P = self._A if self._P is None else self._P
        if ksp.getConvergedReason() == _NO_FACTORS and pc.getType() == "lu":
            self._discard_factors()
        if self.deflation is not None:
            operator = self._shell
            if pc.getType() != "fieldsplit" and not self.strategy.has_blocks():
                P = self.deflation.pinned(P)
        if (
            self.strategy.iterative is not None
            and pc.getType() == "lu"
            and not pc.getFactorSolverType()
        ):
            self._override(direct_options() | {"ksp_type": ksp.getType()})  # the user has set LU
        if self.scales.badly_scaled and pc.getType() == "lu":
            ScaledLU(pc, self._system, self.scales)
        if (scaled := self._scaled_lu()) is not None:
            scaled.deflation = self.deflation
        # "preonly" no longer solves the system if the matrix is pinned or LU was replaced.
        pinned = self.deflation is not None and scaled is None
        replaced = self.strategy.method_is_ours and not self.factorises()
        if ksp.getType() == "preonly" and (replaced or pinned):
            self._override(AROUND_FACTORS)
        elif pinned and self.strategy.iterative is not None and not self._reorthogonalises:
            self._reorthogonalise()
        symmetry.refuse_symmetric(ksp, self.options)
        inner = symmetry.inner_solvers(ksp, self.options).values()
        self._bicg_guess.choose([ksp.getType(), *inner])
        if ksp.getType() in _TRANSPOSING and "sor" in inner:  # PETSc would fail, and then crash
            raise ValueError(
                f'The solver "{ksp.getType()}" needs the transpose of its preconditioner, and '
                '"sor" has none. Use "gmres", or leave out the option for "sor".'
            )
        if (ours := self.strategy.in_use()) is not None:
            ours.update(P, self.scales)
        return operator, P

    def _discard_factors(self) -> None:
        """Reset LU after a failure, which MUMPS would otherwise report for all later matrices."""
        pc = self.ksp.getPC()
        operators = self.ksp.getOperators()
        pc.reset()
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.ksp.setOperators(*operators)

    def _reorthogonalise(self) -> None:
        """Make GMRES reorthogonalise its basis, unless the user has set that option.

        A pinned dof adds an outlying eigenvalue, which stalls GMRES with plain Gram-Schmidt.
        """
        self._reorthogonalises = True
        key = "ksp_gmres_cgs_refinement_type"
        if self.ksp.getType() == "gmres" and self.options.chosen(key) is None:
            tolerances = self.ksp.getTolerances()
            self._override({key: "refine_always"})
            self.ksp.setTolerances(*tolerances)

    def _override(self, values: dict[str, object]) -> None:
        """Set options that petsc4py has no function for, by way of the options database."""
        kept = {
            "pc_type": self.ksp.getPC().getType(),
            "ksp_error_if_not_converged": self.ksp.getErrorIfNotConverged(),
        }
        with Options(self.options.prefix, kept | values).applied():
            self.ksp.setFromOptions()

    def skip_preconditioning_form(self) -> bool:
        """Factorise ``A`` instead of ``P`` if the fields are badly scaled. Returns True if so.

        The norm of the default GMRES would measure only the largest field.
        """
        if self._P is None or not (self.scales.badly_scaled and self.strategy.method_is_ours):
            return False
        if self.ksp.getType() != "gmres" or not self.factorises():
            return False
        self._P = None
        self.ksp.setType("preonly")
        return True

    def _scaled_lu(self) -> ScaledLU | None:
        """Return the :class:`ScaledLU` that is the preconditioner, or ``None``."""
        pc = self.ksp.getPC()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        return context if isinstance(context, ScaledLU) else None

    def factorises(self) -> bool:
        """Return whether the preconditioner is LU, scaled or not."""
        return self.ksp.getPC().getType() == "lu" or self._scaled_lu() is not None

    def _before_solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Get the KSP ready. PETSc calls this before every solve, including the user's own."""
        if self.outdated and ksp.getOperators() == self._operators:  # unless the user set others
            with self.options.applied():
                self.prepare()
                ksp.setUp()
                ksp.setUpOnBlocks()
        if ksp.getOperators()[0] in (self._A, self._shell):
            self.check_scaling(b)
            self._bicg_guess.begin(ksp, self._A, b, x)
        self.strategy.lagging.begin(ksp)

    def check_scaling(self, b: PETSc.Vec) -> None:
        """Raise ``ValueError`` if the boundary values in ``b`` are scaled for another matrix."""
        if not self.takes_set_bc and is_scaled_by_set_bc(b):
            raise ValueError(
                "This right-hand side went through set_bc, but a problem class scales the rows of "
                "its boundary conditions in its own way, so its solver cannot use the vector. Use "
                "problem.assemble_vector(), or assemble the matrix with "
                "pefem_dolfinx.petsc.assemble_matrix."
            )

    def _after_solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Finish and check a solve. PETSc calls this after every solve."""
        self.strategy.lagging.end(ksp, b, x, self.scales)
        self._bicg_guess.end(ksp)
        self.strategy.restore()
        # If the multigrid cycle diverges, the preconditioned norm drops although the true residual
        # does not. Newton's method would accept such a step.
        watched = self.serves_newton and self.strategy.is_watching
        if watched and ksp.getConvergedReason() > 0 and ksp.rtol <= RTOL:
            residual = self.scales.relative_residual(ksp.getOperators()[0], b, x)
            if not residual < _USELESS:
                ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)

    def note_solve(self) -> None:
        """Record the settings and the cost of a solve. Call it after a linear problem's solve."""
        self._last_setting = self._setting()
        self.strategy.count_solve(self._residual)

    def succeeded(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Return whether the last solve succeeded.

        On a singular matrix, LU and multigrid may wrongly report convergence, so their true
        residual is checked too.
        """
        ksp = self.ksp
        if ksp.getConvergedReason() <= 0:
            return False
        direct = ksp.getType() == "preonly" and self.factorises()
        # Trust an iterative solver that the user chose, unless the null space was detected here:
        # the data may then admit no solution.
        if not (
            direct or self.guessed or self.strategy.automatic or self.strategy.iterative is not None
        ):
            return True
        allowed = self.strategy.package.limit or _RESIDUAL
        if self.strategy.is_misled(x):
            allowed = 0.0  # leaves only the margin for iterative solvers, which is added below
        checks = [(ksp.getOperators()[0], _COMPATIBLE if self.guessed else allowed)]
        if self.guessed:
            checks.append((self._A, _COMPATIBLE if self.scales.count == 1 else _COMPATIBLE_FIELDS))
        iterative = 0.0 if direct else 1e3 * ksp.getTolerances()[0]
        for operator, limit in checks:
            self._residual = self.scales.relative_residual(operator, b, x)
            if not self._residual <= limit + iterative:
                pivots = direct and self.strategy.package.limit is None and not self.guessed
                return pivots and lu_is_accurate(ksp, self.scales, b, x)
        return True

    def polish(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Refine an LU solution once, to recover digits lost by pivoting on a saddle point."""
        direct = self.ksp.getType() == "preonly" and self.factorises()
        is_rough = self._residual > _POLISHED and not self.strategy.lagging.has_lagged
        if direct and self.scales.count > 1 and is_rough:
            refine_once(self.ksp, b, x)

    def guess_still_holds(self) -> bool:
        """Return whether the current matrix still has as many constant null vectors."""
        assert self.deflation is not None
        found = constant_null_vectors(self._system, self._A, self.scales)
        return len(found) == self.deflation.count

    def compatible(self, solution: Array, guess: Array) -> bool:
        """Return whether the data of a singular nonlinear problem admit a solution.

        They do if Newton's method ended with a small multiplier for the null space. ``solution``
        and ``guess`` are the owned entries of the last and the first iterate.
        """
        layout = self._system.layout
        norm = self.scales.residual_norm
        load = matvec(layout, self._shell, solution)
        defect = load - matvec(layout, self._A, solution)
        # If the exact solution is zero, the computed one is round-off from the initial guess.
        noise = _LEFT_OF_A_GUESS * norm(matvec(layout, self._shell, guess))
        return norm(defect) <= _COMPATIBLE_FIELDS * norm(load) + noise

    def failure(self) -> str:
        """Return the error message for the last solve, which failed."""
        reason = self.ksp.getConvergedReason()
        what = f"a relative residual of {self._residual:.1e}"
        if reason <= 0:
            what = reason_name(PETSc.KSP.ConvergedReason, reason)
        suspects = [
            f" {symmetry.advice(key, name)}"
            for key, name in symmetry.inner_solvers(self.ksp, self.options).items()
            if name in symmetry.COUNTERPARTS
        ]
        return (
            f"The linear solver failed with {what} after {self.ksp.getIterationNumber()} "
            "iterations. If the problem is singular (pure Neumann, enclosed flow, a solid without "
            "supports), add a boundary condition or a Lagrange multiplier, or attach the null "
            "space with problem.A.setNullSpace. Otherwise change or remove the petsc_options."
            + "".join(suspects)
        )
