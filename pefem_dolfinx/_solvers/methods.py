"""The methods that can solve a linear system, and the order in which the default tries them.

To add one, subclass :class:`Method` and give it a place in :func:`candidates`. A list of several
methods must end with one that factorises. A slow iteration skips to the one of least ``cost``.

Each method uses what symmetry the present matrix has, so a change of symmetry keeps its place.
"""

from math import inf
from typing import NamedTuple

from petsc4py import PETSc

from .._assembly.analysis.character import looks_definite
from .._assembly.matrix import Forms
from .._assembly.system import System
from .._assembly.without_walls import MatrixWithoutWalls
from .._support.parallel import anywhere
from .._support.reporting import logger
from . import costs
from .auxiliary import suitability
from .auxiliary.cycle import AuxiliaryCycle
from .defaults import (
    AROUND_FACTORS,
    CG,
    FACTORISATIONS,
    GMRES,
    TOLERANCES,
    direct_options,
    has_cholesky,
    more_workspace,
)
from .multigrid import multigrid
from .multigrid.exact_rows import share_of_hard_cells
from .multigrid.schwarz import TwoLevelSchwarz
from .options.options import Options
from .saddle.preconditioner import BlockDiagonal, BlockTriangular
from .saddle.scaled_gmres import CompactForm, ScaledGMRES
from .saddle.schur import saddle_of
from .scaling.nullspace import Deflation
from .scaling.scaled_lu import ScaledLU
from .scaling.scales import Scales
from .structure import Symmetry

# The block preconditioner cannot follow options that begin like this, so they select LU.
_NOT_FOR_BLOCKS = "ksp_type", "pc_", "mat_", "ksp_norm_type", "ksp_pc_side"
# preonly refuses an initial guess, and would ignore an operator that is not the factorised one.
_NOT_FOR_PREONLY = "ksp_initial_guess_nonzero", "snes_mf_operator", "snes_mf"
_REASONS = PETSc.KSP.ConvergedReason
_NOT_DEFINITE = _REASONS.DIVERGED_INDEFINITE_PC, _REASONS.DIVERGED_INDEFINITE_MAT
_BLOCK_RESTART = 150
_MOST_STEPS_WITHOUT_WALLS = 200
_MANY_HARD_CELLS = 0.03  # above this share, the LU of the multigrid's hard rows is its main cost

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
        is_from_forms: Whether the matrix is that of ``forms`` alone, and not perhaps of a sum.
    """

    ksp: PETSc.KSP
    system: System
    forms: Forms
    scales: Scales
    options: Options
    is_from_forms: bool


class Matrices(NamedTuple):
    """The matrices of one solve.

    Attributes:
        A: The operator.
        P: The matrix of the preconditioning form, or ``None``.
        deflation: The null space of ``A``, or ``None``.
        symmetry: What ``A`` and ``P`` both have.
    """

    A: PETSc.Mat
    P: PETSc.Mat | None
    deflation: Deflation | None
    symmetry: Symmetry


class Method:
    """A preconditioner that the user has chosen, and the base of the others. All is collective.

    Attributes:
        name: What the log calls the method.
        remedy: What the log says when the method takes over from one that has stalled.
        iterates: Whether it is one of the package's iterations, whose norm measures the error.
        factorises: Whether the preconditioner is LU or Cholesky, as for a direct solve.
        step_cost: The cost of one of its iterations, in those of the multigrid.
    """

    name = "the solver"
    remedy = "trying another method"
    iterates = False
    factorises = False
    step_cost = 1.0

    def __init__(self, task: Task) -> None:
        self.task = task

    @staticmethod
    def cost(task: Task, matrices: Matrices) -> float:
        """Predict the cost of a first solve in multigrid iterations, or return infinity."""
        return inf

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

    def suits_ksp_type(self) -> bool:
        """Return whether the method can serve the Krylov method that the user has just set."""
        return self.is_users or not _needs_definite(self.task.options)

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
    """LU by MUMPS, or its Cholesky for a symmetric matrix.

    If the factors are those of another matrix, GMRES iterates around them.
    """

    factorises = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._repairs: dict[str, object] = {}
        self._scaled: ScaledLU | None = None

    @staticmethod
    def cost(task: Task, matrices: Matrices) -> float:
        return costs.direct(task.system, _takes_cholesky(task, matrices))

    @property
    def factors(self) -> PETSc.PC:
        """The preconditioner that holds the factors."""
        return self.task.ksp.getPC() if self._scaled is None else self._scaled.factors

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
        is_cholesky = _takes_cholesky(self.task, matrices)
        self.name = "Cholesky" if is_cholesky else "LU"
        self.remedy = f"falling back to {self.name}"
        defaults = direct_options(is_cholesky) | self._repairs
        defaults |= AROUND_FACTORS if iterates else {}
        # MUMPS's scaling would shrink the columns of all dofs in a penalty's rows, interior ones
        # too, and the pivots would then lose the stiffness in round-off.
        return defaults | (
            {"mat_mumps_icntl_8": 0} if self.task.scales.components.has_penalty else {}
        )

    def preconditioning_matrix(self, matrices: Matrices) -> PETSc.Mat:
        P = matrices.P if self._uses_form(matrices) else None
        return super().preconditioning_matrix(matrices._replace(P=P))

    def update(self, P: PETSc.Mat, matrices: Matrices) -> None:
        ksp, system, _, scales, *_ = self.task
        pc = ksp.getPC()
        if anywhere(system.comm, pc.getFailedReason()):
            # MUMPS would report its failure for all later matrices too.
            pc.reset()
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        if self._is_scaled(matrices) and pc.getType() in FACTORISATIONS:
            self._scaled = ScaledLU(pc, system, scales)
        if self._scaled is not None:
            self._scaled.deflation = matrices.deflation

    def recover(self) -> bool:
        ksp, system, _, _, options, _ = self.task
        if ksp.getConvergedReason() in _NOT_DEFINITE and not options.has_any("pc_type"):
            if system.comm.rank == 0:
                message = "%s: the matrix is indefinite, so %s cannot use its factors; using gmres."
                logger.warning(message, options.prefix, ksp.getType())
            options.replace("ksp_type", "gmres")
            self._repairs |= AROUND_FACTORS
            return True
        larger = more_workspace(self.factors, options)
        self._repairs |= larger
        return bool(larger)


class WithoutWalls(Method):
    """CG or GMRES around the factors of the symmetric form's matrix without its wall terms."""

    name = "the preconditioner without walls"
    remedy = "factorising the matrix without walls"
    iterates = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.step_cost = costs.step_without_walls(task.system)
        self._matrix: MatrixWithoutWalls | None = None
        self._deflated: ScaledLU | None = None

    @staticmethod
    def cost(task: Task, matrices: Matrices) -> float:
        return costs.without_walls(task.system, matrices.symmetry.symmetric)

    def suits_ksp_type(self) -> bool:
        return self.task.options.chosen("ksp_type") != "preonly"

    def options(self, matrices: Matrices) -> dict[str, object]:
        outer = CG if _takes_cg(self.task, matrices) else AROUND_FACTORS
        limit = {"ksp_max_it": _MOST_STEPS_WITHOUT_WALLS}
        return direct_options(matrices.symmetry.symmetric) | outer | limit

    def preconditioning_matrix(self, matrices: Matrices) -> PETSc.Mat:
        self._matrix = self._matrix or MatrixWithoutWalls(self.task.system, self.task.forms)
        P = self._matrix.assemble(like=matrices.A) if matrices.P is None else matrices.P
        return super().preconditioning_matrix(matrices._replace(P=P))

    def update(self, P: PETSc.Mat, matrices: Matrices) -> None:
        pc = self.task.ksp.getPC()
        # The pinned dofs would each add outliers to the spectrum, unless they are corrected for.
        if matrices.deflation is not None and pc.getType() in FACTORISATIONS:
            self._deflated = ScaledLU(pc, self.task.system, self.task.scales)
        if self._deflated is not None:
            self._deflated.deflation = matrices.deflation


class PMultigrid(Method):
    """CG for a Hermitian matrix, or else GMRES, with the p-multigrid. It is for one field."""

    name = "multigrid"
    iterates = True
    may_use_cg = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._levels = multigrid.of_system(task.ksp.getPC(), task.system)
        self._options = GMRES | {"ksp_max_it": costs.iteration_limit(task.system)}
        self._options |= self._levels.options(task.options)
        self._is_slender = costs.is_thin_solid(task.system, costs.SLENDER)

    def options(self, matrices: Matrices) -> dict[str, object]:
        if self.may_use_cg and _takes_cg(self.task, matrices):
            return self._options | CG
        # A pinned dof and the bending of a slender part are outliers in the spectrum, on which
        # plain Gram-Schmidt stalls GMRES.
        has_outliers = matrices.deflation is not None or self._is_slender
        refined = {"ksp_gmres_cgs_refinement_type": "refine_always"}
        return self._options | (refined if has_outliers else {})

    def update(self, P: PETSc.Mat, matrices: Matrices) -> None:
        self._levels.update(self.task.ksp.getPC(), P, matrices.symmetry)

    def stamp(self) -> object:
        if (pc := self.task.ksp.getPC()).getType() != "mg":  # the user has just replaced it
            return None
        smoother = pc.getMGSmoother(1)
        return smoother.getType(), smoother.getPC().getType()


class PMultigridWithILU(PMultigrid):
    """GMRES with ILU for a smoother and LU on the coarse level, which suit convection.

    It also takes over from CG if the matrix proves to be indefinite.
    """

    remedy = "smoothing by ILU"
    may_use_cg = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._options |= self._levels.stronger_options()


class Schwarz(Method):
    """GMRES with a quadratic coarse level and a sweep over patches, for solids with thin walls."""

    name = "the Schwarz method"
    remedy = "changing to the Schwarz method"
    iterates = True
    step_cost = costs.SCHWARZ_STEP

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._levels = TwoLevelSchwarz(task.system)
        self._options = AROUND_FACTORS | {"ksp_max_it": costs.iteration_limit(task.system)}
        task.ksp.getPC().setType("python")
        task.ksp.getPC().setPythonContext(self._levels)

    @staticmethod
    def cost(task: Task, matrices: Matrices) -> float:
        return costs.schwarz(task.system)

    def suits_ksp_type(self) -> bool:
        return _takes_any_preconditioner(self.task.options)

    def options(self, matrices: Matrices) -> dict[str, object]:
        return dict(self._options)

    def update(self, P: PETSc.Mat, matrices: Matrices) -> None:
        self._levels.symmetry = matrices.symmetry


class BlockIteration(Method):
    """GMRES with the block-triangular preconditioner, for flow and mixed elasticity.

    That is faster than MINRES even for a symmetric matrix. A user who asks for MINRES gets the
    block-diagonal preconditioner.
    """

    name = "the block preconditioner"
    iterates = True
    is_strong = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        ksp, system, forms, scales, options, _ = task
        saddle = saddle_of(system, forms, multigrid.suits)
        assert saddle is not None
        kind = BlockDiagonal if _needs_definite(options) else BlockTriangular
        self._blocks = kind(ksp.getPC(), system, saddle, options, strong=self.is_strong)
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
        self._blocks.update(self._compact.of(P), self.task.scales, matrices.symmetry)


class BlockIterationWithILU(BlockIteration):
    """The same with ILU for a smoother, which suits convection."""

    remedy = "smoothing by ILU"
    is_strong = True


class AuxiliarySpaces(Method):
    """GMRES with the auxiliary-space preconditioner, for one H(curl) or H(div) field."""

    name = "the auxiliary-space preconditioner"
    iterates = True
    step_cost = 3.5

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        pc = task.ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(AuxiliaryCycle(task.system))

    @staticmethod
    def cost(task: Task, matrices: Matrices) -> float:
        return suitability.cost(task.system, task.forms)

    def options(self, matrices: Matrices) -> dict[str, object]:
        return GMRES | {"ksp_max_it": costs.iteration_limit(self.task.system)}


def candidates(task: Task, matrices: Matrices) -> list[type[Method]]:
    """Return the methods to try, each after the failure of the one before. Collective.

    Raises:
        ValueError: If the options ask for a preconditioner that is not available.
    """
    _, system, forms, _, options, _ = task
    if (preconditioner := options.chosen("pc_type")) is not None:
        return [_chosen_method(preconditioner, system)]
    needs_lu = (
        options.chosen("ksp_type") == "preonly" or options.chosen("snes_type") == REDUCED_SPACE
    )
    if needs_lu:
        return [LU]
    is_plain = matrices.P is None and matrices.A.getType() != "is"
    if _needs_definite(options) and is_plain and saddle_of(system, forms, multigrid.suits):
        return [BlockIteration]  # the factors of a saddle-point problem are not definite
    if costs.is_small(system):
        return [LU]
    if multigrid.applies(system):
        is_definite = (0, 0) in forms and looks_definite(forms[0, 0])
        return _for_elliptic_field(task, matrices) if is_definite else [LU]
    is_worth_more = not costs.lu_is_faster(system, LU.cost(task, matrices), hard=True)
    is_free = is_plain and not options.any_under(*_NOT_FOR_BLOCKS)
    if is_free and AuxiliarySpaces.cost(task, matrices) < LU.cost(task, matrices):
        return [AuxiliarySpaces, LU]
    if not (is_worth_more and is_free and saddle_of(system, forms, multigrid.suits)):
        return [LU]
    with_ilu = not options.any_under("field")
    return [BlockIteration, *[BlockIterationWithILU] * with_ilu, LU]


def _for_elliptic_field(task: Task, matrices: Matrices) -> list[type[Method]]:
    """Return the methods for a large problem in one Lagrange field. Collective."""
    last: list[type[Method]] = [LU]
    is_free = task.is_from_forms and matrices.P is None
    is_free = is_free and not task.options.any_under("pc_factor_", "mat_")
    if is_free and WithoutWalls.cost(task, matrices) < LU.cost(task, matrices):
        last.insert(0, WithoutWalls)
    cost = last[0].cost(task, matrices)
    has_own_levels = not task.options.any_under("mg_")
    may_sweep = _takes_any_preconditioner(task.options) and not task.options.any_under("mg_", "pc_")
    with_schwarz = may_sweep and Schwarz.cost(task, matrices) < cost
    if costs.lu_is_faster(task.system, cost) and not with_schwarz:
        return last
    with_ilu = has_own_levels and not costs.lu_is_faster(task.system, cost, hard=True)
    if not with_schwarz:
        return [PMultigrid, *[PMultigridWithILU] * with_ilu, *last]
    if costs.is_thin_solid(task.system) or share_of_hard_cells(task.system) > _MANY_HARD_CELLS:
        return [Schwarz, *last]
    return [PMultigrid, Schwarz, *last]


def _takes_cholesky(task: Task, matrices: Matrices) -> bool:
    """Return whether a direct solve is Cholesky's."""
    if (chosen := task.options.chosen("pc_type")) is not None:
        return chosen == "cholesky"
    package = task.options.chosen("pc_factor_mat_solver_type")
    return matrices.symmetry.symmetric and has_cholesky(matrices.A, package)


def _takes_cg(task: Task, matrices: Matrices) -> bool:
    """Return whether the operator is Hermitian, and CG can follow the user's options."""
    is_for_gmres = task.options.any_under("snes_mf", "ksp_gmres_", "ksp_pc_side", "mg_", "pc_mg_")
    return matrices.symmetry.hermitian and not is_for_gmres


def _takes_any_preconditioner(options: Options) -> bool:
    """Return whether the user's Krylov method, if any, works with an unsymmetric preconditioner."""
    return options.chosen("ksp_type") in (None, "gmres", "fgmres", "lgmres", "gcr", "bcgs")


def _needs_definite(options: Options) -> bool:
    """Return whether the user's Krylov method needs a positive definite preconditioner."""
    return options.chosen("ksp_type") in ("minres", "symmlq")


def _chosen_method(preconditioner: str, system: System) -> type[Method]:
    """Return the method for the user's ``pc_type``."""
    if preconditioner == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
        raise ValueError('This PETSc has no hypre. Use pc_type "gamg", or leave pc_type out.')
    if preconditioner == "mg" and not multigrid.applies(system):
        raise ValueError(
            'pc_type "mg" needs one continuous Lagrange space, scalar or vector. For mixed and '
            'block problems use "lu" or "fieldsplit", or leave pc_type out.'
        )
    return {"lu": LU, "cholesky": LU, "mg": PMultigrid}.get(preconditioner, Method)
