"""The p-multigrid: Gauss-Seidel on the user's space, and GAMG on its linear functions."""

from petsc4py import PETSc

from dolfinx import fem

from ..._assembly.system import System
from ..._extension.fields import Field, fields
from ..._kernels.sweep import GaussSeidel
from ..._support.arrays import Array
from ..._support.parallel import total
from ..defaults import direct_options
from ..options.options import Options
from ..petsc_utils import aij_form, galerkin
from ..structure import NONE, Symmetry
from .coarsening import linear_level
from .exact_rows import hard_nodes, hardness
from .interface_smoothing import Joined
from .smoothing import LEVEL, FineOperator, FineSweep, Level, Smoother, is_ours

_SHELL = "pefem_fine_operator"
# If the fraction of hard nodes exceeds _MANY_HARD, or the problem is periodic, a coarse level of up
# to _SMALL_COARSE unknowns is solved by LU.
_MANY_HARD = 0.01
_SMALL_COARSE = {2: 100_000, 3: 40_000}
_LARGEST_EXACT_COARSE = {2: 500_000, 3: 100_000}  # its factors take a few GB at most
_ILU: dict[str, object] = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_norm_type": "none",
    "mg_levels_pc_type": "bjacobi",  # with ILU on each rank
}


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


def suits(field: Field) -> bool:
    """Return whether multigrid can handle a field, which must be continuous Lagrange."""
    return field.element.family.name == "P" and field.facet_nodes.size > 0 and not field.real


def applies(system: System) -> bool:
    """Return whether the system's unknown is a single field that multigrid :func:`suits`."""
    element = system.spaces[0].ufl_element()
    return not system.layout.blocked and not element.is_mixed and suits(fields(element)[0])


def of_system(pc: PETSc.PC, system: System) -> "Multigrid":
    """Set up ``pc`` as the multigrid for a system to which it :func:`applies`. Collective."""
    Q = system.directional_projector() if system.has_directional else None
    (rows,) = system.rows
    joined = Joined(rows) if rows.duplicates else None
    dropped = joined.dropped if joined else rows.Q.replaced
    gaps = system.gaps(rows.V.mesh)
    stiffness = system.wall_stiffness()
    return Multigrid(pc, rows.V, dropped, gaps, Q, joined, None, stiffness, system.is_periodic)


class Multigrid:
    """A two-level multigrid, built on PETSc's ``PCMG``. All methods are collective.

    Args:
        pc: The preconditioner to set up.
        V: The fine space.
        dropped: Marks the dofs whose rows are replaced by conditions, the owned dofs first. They
            are left out of the coarse correction.
        gaps: For each owned cell, the distance to the true boundary over the cell's height.
        Q: The projector of the slip and tangential constraints and of the links. Its range is
            left out of the coarse correction too.
        joined: The duplicated dofs of a cut mesh, which share their coarse unknowns.
        within: If ``V`` is one field of a larger system, the system's row for each owned dof, and
            its number of owned rows. The cycle then acts on the system's vectors, and returns zero
            in the rows of other fields.
        stiffness: For each owned cell, the penalty on its walls over the most that is usual.
        periodic: Whether there is a periodic condition.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        V: fem.FunctionSpace,
        dropped: Array,
        gaps: Array,
        Q: PETSc.Mat | None = None,
        joined: Joined | None = None,
        within: tuple[Array, int] | None = None,
        stiffness: Array | float = 0.0,
        periodic: bool = False,
    ) -> None:
        self._dim = V.mesh.geometry.dim
        at = None if within is None else within[0]
        self._P, self._modes = linear_level(V, dropped, Q, joined, within)
        self._coarse: PETSc.Mat | None = None
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._P)
        pc.setMGRestriction(1, self._P)  # otherwise PETSc would keep an earlier restriction
        together = joined.together() if joined else None
        hard = hard_nodes(V, hardness(V, gaps, stiffness))
        self._is_scalar = not V.value_shape
        self._is_joined = joined is not None
        share = 0.0 if hard is None else total(V.mesh.comm, hard) / V.dofmap.index_map.size_global
        # Flat cells weaken GAMG too. So do its aggregates across a period, where a phase or a
        # rotation makes the constants jump.
        self._weakens_gamg = share > _MANY_HARD or periodic
        self._level = Level(V.dofmap.index_map_bs, at, pc.getMGCoarseSolve(), together, hard)
        pc.getMGSmoother(1).getPC().setAttr(LEVEL, self._level)

    def options(self, given: Options) -> dict[str, object]:
        """Return the default PETSc options for both levels, given the user's options."""
        levels: dict[str, object] = {
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "python",
            "mg_levels_pc_python_type": _name(FineSweep),
            "mg_coarse_ksp_type": "preonly",
            "mg_coarse_pc_type": "gamg",
        }
        if not (self._is_joined or given.any_under("mg_l", "pc_mg")):
            levels |= {
                "mg_levels_ksp_type": "python",
                "mg_levels_ksp_python_type": _name(Smoother),
                "mg_levels_ksp_norm_type": "preconditioned",  # required, but never computed
            }
        # For vectors, SOR fails on aggregates that are too small for all rigid-body modes.
        if self._is_scalar:
            levels |= {  # the coarse problem is small, so it is worth solving well
                "mg_coarse_mg_levels_ksp_type": "richardson",
                "mg_coarse_mg_levels_ksp_max_it": 2,
                "mg_coarse_mg_levels_pc_type": "sor",
            }
            if given.has_any("mg_levels_pc_type"):  # FineSweep is not there to replace SOR
                levels["mg_coarse_mg_levels_pc_type"] = "python"
                levels["mg_coarse_mg_levels_pc_python_type"] = _name(GaussSeidel)
        is_small = self._P.getSize()[1] <= _SMALL_COARSE[self._dim]
        if self._weakens_gamg and is_small and not given.any_under("mg_coarse"):
            levels |= self.exact_coarse_options()
        return levels

    def exact_coarse_options(self) -> dict[str, object]:
        """Return the options for LU on the coarse level, or no options if it is too large."""
        if self._P.getSize()[1] > _LARGEST_EXACT_COARSE[self._dim]:
            return {}
        return {f"mg_coarse_{key}": value for key, value in direct_options().items()}

    def stronger_options(self) -> dict[str, object]:
        """Return the options for strong convection, under which Gauss-Seidel and GAMG diverge."""
        coarse = self.exact_coarse_options()
        return _ILU | (coarse or {f"mg_coarse_{key}": value for key, value in _ILU.items()})

    def update(self, pc: PETSc.PC, A: PETSc.Mat, symmetry: Symmetry = NONE) -> None:
        """Form the Galerkin operator for a new matrix. Call this within ``options.applied()``.

        The cycle has the ``symmetry`` of the matrix, as CG and MINRES need.
        """
        pc.getMGSmoother(1).getPC().setAttr(LEVEL, self._level._replace(symmetry=symmetry))
        solver = pc.getMGCoarseSolve()
        if self._coarse is None:
            pc.getMGSmoother(1).setFromOptions()  # PETSc would do this only during its set-up
        else:
            solver.reset()
            self._coarse.destroy()
        A = aij_form(A)
        self._coarse = galerkin(A, self._P)
        if self._modes is not None:
            self._coarse.setNearNullSpace(self._modes)
        solver.setOperators(self._coarse)
        smoother = pc.getMGSmoother(1)
        if is_ours(smoother):
            smoother.setOperators(*[_shell(pc, A)] * 2)
            return
        if smoother.getType() == "python":  # the user has replaced the sweep
            smoother.setType("richardson")
            smoother.setNormType(PETSc.KSP.NormType.NONE)
        smoother.setOperators(A, A)
        if (shell := pc.getAttr(_SHELL)) is not None:
            shell.getPythonContext().take(A)


def _shell(pc: PETSc.PC, A: PETSc.Mat) -> PETSc.Mat:
    """Return the fine level's shell matrix, updated to wrap ``A``.

    One shell serves all matrices, since ``PCMG`` may keep the first operator that it was given.
    """
    if (shell := pc.getAttr(_SHELL)) is None:
        shell = PETSc.Mat().createPython(A.getSizes(), FineOperator(A), A.comm).setUp()
        pc.setAttr(_SHELL, shell)
    shell.getPythonContext().take(A)
    shell.stateIncrease()
    return shell
