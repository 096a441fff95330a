"""The methods that can solve a linear system, and the order in which the default tries them.

To add one, subclass :class:`Method` and give it a place in :func:`candidates`. A list of several
methods must end with one that factorises. A slow iteration skips to the first that does.
"""

from typing import NamedTuple

from petsc4py import PETSc

from .._assembly.analysis.character import looks_definite
from .._assembly.matrix import Forms
from .._assembly.system import System
from .._support.parallel import anywhere
from . import costs
from .defaults import AROUND_FACTORS, GMRES, TOLERANCES, direct_options, more_workspace
from .multigrid import multigrid
from .options.options import Options
from .saddle.preconditioner import BlockTriangular
from .saddle.scaled_gmres import CompactForm, ScaledGMRES
from .saddle.schur import saddle_of
from .scaling.nullspace import Deflation
from .scaling.scaled_lu import ScaledLU
from .scaling.scales import Scales

# The block preconditioner cannot follow options that begin like this, so they select LU.
_NOT_FOR_BLOCKS = "ksp_type", "pc_", "mat_", "ksp_norm_type", "ksp_pc_side"
# preonly refuses an initial guess, and would ignore an operator that is not the factorised one.
_NOT_FOR_PREONLY = "ksp_initial_guess_nonzero", "snes_mf_operator", "snes_mf"
_BLOCK_RESTART = 150

REDUCED_SPACE = "vinewtonrsls"
"""The SNES that gives its KSP submatrices, so that only a plain LU can follow its steps."""


class Task(NamedTuple):
    """What a method is set up for.

    Attributes:
        ksp: The solver.
        system: The spaces and conditions.
        forms: The blocks of the matrix's form, which say what kind of problem it is.
        scales: The scales of the fields, which follow the matrix.
        options: The user's options.
    """

    ksp: PETSc.KSP
    system: System
    forms: Forms
    scales: Scales
    options: Options


class Matrices(NamedTuple):
    """The matrices of one solve.

    Attributes:
        A: The operator.
        P: The matrix of the preconditioning form, or ``None``.
        deflation: The null space of ``A``, or ``None``.
    """

    A: PETSc.Mat
    P: PETSc.Mat | None
    deflation: Deflation | None


class Method:
    """A preconditioner that the user has chosen, and the base of the others. All is collective.

    Attributes:
        name: What the log calls the method.
        remedy: What the log says when the method takes over from one that has stalled.
        iterates: Whether it is one of the package's iterations, whose norm measures the error.
        factorises: Whether the preconditioner is LU.
    """

    name = "the solver"
    remedy = "trying another method"
    iterates = False
    factorises = False

    def __init__(self, task: Task) -> None:
        self.task = task

    @property
    def is_users(self) -> bool:
        """Whether the preconditioner is one of PETSc's that the package knows nothing about."""
        return not (self.iterates or self.factorises)

    def options(self, matrices: Matrices) -> dict[str, object]:
        """Return the method's defaults for PETSc's options."""
        return {}

    def preconditioning_matrix(self, matrices: Matrices) -> PETSc.Mat:
        """Return the matrix to build the preconditioner from, which must not be singular."""
        P = matrices.A if matrices.P is None else matrices.P
        if matrices.deflation is None or self.task.ksp.getPC().getType() == "fieldsplit":
            return P
        return matrices.deflation.pinned(P)

    def update(self, P: PETSc.Mat, matrices: Matrices) -> None:
        """Follow a new preconditioning matrix ``P``. The options are applied."""

    def recover(self) -> bool:
        """After a failure, change the method's own options if that may help. Returns True if so."""
        return False

    def stamp(self) -> object:
        """Return a value that changes when the user changes a part that :meth:`update` sets up."""
        return None

    def release(self) -> None:
        """Free what the method has built, before another method takes over the KSP."""
        if not self.is_users:
            pc = self.task.ksp.getPC()
            pc.setType("none")
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)


class Replacement(Method):
    """A preconditioner that the user has set on the solver, in place of the default one."""

    def options(self, matrices: Matrices) -> dict[str, object]:
        # With the default's ``preonly``, it would no longer be a solve.
        return {} if self.task.options.has_any("ksp_type") else dict(AROUND_FACTORS)


class LU(Method):
    """LU by MUMPS. If the factors are those of another matrix, GMRES iterates around them."""

    name = "LU"
    remedy = "falling back to LU"
    factorises = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._options = direct_options()
        self._scaled: ScaledLU | None = None

    def _is_scaled(self, matrices: Matrices) -> bool:
        """Return whether :class:`ScaledLU` is needed, which solves singular systems exactly too."""
        cannot_iterate = self.task.options.chosen("ksp_type") == "preonly"
        is_needed = self.task.scales.badly_scaled or (matrices.deflation and cannot_iterate)
        return bool(is_needed or self._scaled)

    def _uses_form(self, matrices: Matrices) -> bool:
        """Return whether to factorise the form ``P``. GMRES would see only the largest field."""
        is_users_choice = self.task.options.chosen("ksp_type") is not None
        return matrices.P is not None and (is_users_choice or not self.task.scales.badly_scaled)

    def options(self, matrices: Matrices) -> dict[str, object]:
        is_pinned = matrices.deflation is not None and not self._is_scaled(matrices)
        iterates = is_pinned or any(map(self.task.options.flag, _NOT_FOR_PREONLY))
        iterates = iterates or self._uses_form(matrices)
        defaults = self._options | (AROUND_FACTORS if iterates else {})
        # MUMPS's scaling would shrink the columns of all dofs in a penalty's rows, interior ones
        # too, and the pivots would then lose the stiffness in round-off.
        return defaults | (
            {"mat_mumps_icntl_8": 0} if self.task.scales.components.has_penalty else {}
        )

    def preconditioning_matrix(self, matrices: Matrices) -> PETSc.Mat:
        P = matrices.P if self._uses_form(matrices) else None
        return super().preconditioning_matrix(matrices._replace(P=P))

    def update(self, P: PETSc.Mat, matrices: Matrices) -> None:
        ksp, system, _, scales, _ = self.task
        pc = ksp.getPC()
        if anywhere(system.comm, pc.getFailedReason()):
            # MUMPS would report its failure for all later matrices too.
            pc.reset()
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        if self._is_scaled(matrices) and pc.getType() == "lu":
            self._scaled = ScaledLU(pc, system, scales)
        if self._scaled is not None:
            self._scaled.deflation = matrices.deflation

    def recover(self) -> bool:
        factors = self.task.ksp.getPC() if self._scaled is None else self._scaled.factors
        larger = more_workspace(factors, self.task.options)
        self._options |= larger
        return bool(larger)


class PMultigrid(Method):
    """GMRES with the p-multigrid, for one Lagrange field."""

    name = "multigrid"
    iterates = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._levels = multigrid.of_system(task.ksp.getPC(), task.system)
        self._options = GMRES | {"ksp_max_it": costs.iteration_limit(task.system)}
        self._options |= self._levels.options(task.options)
        self._is_slender = costs.is_thin_solid(task.system, costs.SLENDER)

    def options(self, matrices: Matrices) -> dict[str, object]:
        # A pinned dof and the bending of a slender part are outliers in the spectrum, on which
        # plain Gram-Schmidt stalls GMRES.
        has_outliers = matrices.deflation is not None or self._is_slender
        refined = {"ksp_gmres_cgs_refinement_type": "refine_always"}
        return self._options | (refined if has_outliers else {})

    def update(self, P: PETSc.Mat, matrices: Matrices) -> None:
        self._levels.update(self.task.ksp.getPC(), P)

    def stamp(self) -> object:
        if (pc := self.task.ksp.getPC()).getType() != "mg":  # the user has just replaced it
            return None
        smoother = pc.getMGSmoother(1)
        return smoother.getType(), smoother.getPC().getType()


class PMultigridWithILU(PMultigrid):
    """The same with ILU for a smoother and LU on the coarse level, which suit convection."""

    remedy = "smoothing by ILU"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._options |= self._levels.stronger_options()


class BlockIteration(Method):
    """GMRES with the block-triangular preconditioner, for flow and mixed elasticity."""

    name = "the block preconditioner"
    iterates = True
    is_strong = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        ksp, system, forms, scales, options = task
        saddle = saddle_of(system, forms, multigrid.suits)
        assert saddle is not None
        self._blocks = BlockTriangular(ksp.getPC(), system, saddle, options, strong=self.is_strong)
        self._compact = CompactForm()
        self._options = TOLERANCES | {"ksp_max_it": costs.iteration_limit(system)}
        if options.chosen("ksp_type") is None:
            ksp.setType("python")
            restart = int(options.chosen("ksp_gmres_restart") or _BLOCK_RESTART)
            ksp.setPythonContext(ScaledGMRES(system.layout, scales, restart, self._compact))

    def options(self, matrices: Matrices) -> dict[str, object]:
        return dict(self._options)

    def preconditioning_matrix(self, matrices: Matrices) -> PETSc.Mat:
        return matrices.A

    def update(self, P: PETSc.Mat, matrices: Matrices) -> None:
        self._blocks.update(self._compact.of(P), self.task.scales)


class BlockIterationWithILU(BlockIteration):
    """The same with ILU for a smoother, which suits convection."""

    remedy = "smoothing by ILU"
    is_strong = True


def candidates(task: Task, matrices: Matrices) -> list[type[Method]]:
    """Return the methods to try, each after the failure of the one before. Collective.

    Raises:
        ValueError: If the options ask for a preconditioner that is not available.
    """
    _, system, forms, _, options = task
    if (preconditioner := options.chosen("pc_type")) is not None:
        return [_chosen_method(preconditioner, system)]
    needs_lu = (
        options.chosen("ksp_type") == "preonly" or options.chosen("snes_type") == REDUCED_SPACE
    )
    if needs_lu or costs.lu_is_faster(system):
        return [LU]
    is_worth_more = not costs.lu_is_faster(system, hard=True)
    if multigrid.applies(system):
        if (0, 0) not in forms or not looks_definite(forms[0, 0]):
            return [LU]
        with_ilu = is_worth_more and not options.any_under("mg_")
        return [PMultigrid, *[PMultigridWithILU] * with_ilu, LU]
    is_free = matrices.P is None and not options.any_under(*_NOT_FOR_BLOCKS)
    is_free = is_free and matrices.A.getType() != "is"
    if not (is_worth_more and is_free and saddle_of(system, forms, multigrid.suits)):
        return [LU]
    with_ilu = not options.any_under("field")
    return [BlockIteration, *[BlockIterationWithILU] * with_ilu, LU]


def _chosen_method(preconditioner: str, system: System) -> type[Method]:
    """Return the method for the user's ``pc_type``."""
    if preconditioner == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
        raise ValueError('This PETSc has no hypre. Use pc_type "gamg", or leave pc_type out.')
    if preconditioner == "mg" and not multigrid.applies(system):
        raise ValueError(
            'pc_type "mg" needs one continuous Lagrange space, scalar or vector. For mixed and '
            'block problems use "lu" or "fieldsplit", or leave pc_type out.'
        )
    return {"lu": LU, "mg": PMultigrid}.get(preconditioner, Method)
