"""The default iterative solvers: multigrid for one field, block GMRES for saddle points."""

from petsc4py import PETSc

from .._assembly.system import System
from . import costs
from .defaults import GMRES, RTOL
from .multigrid import multigrid
from .options.options import Options
from .saddle.preconditioner import BlockTriangular
from .saddle.scaled_gmres import ScaledGMRES
from .saddle.schur import Saddle
from .scaling.scales import Scales


class Iterative:
    """Configures a KSP as a default iterative solver, and updates it when the matrix changes.

    All methods are collective.

    Args:
        ksp: The solver to configure.
        system: The spaces and conditions.
        options: The user's options. This solver's defaults are added to them.
        scales: The scales of the fields.
        saddle: The roles of the fields of a saddle-point problem, or ``None`` for one field.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        system: System,
        options: Options,
        scales: Scales,
        saddle: Saddle | None,
    ) -> None:
        self._pc = ksp.getPC()
        self._options = options
        self.saddle = saddle
        self._dim = system.spaces[0].mesh.geometry.dim
        size = system.size
        self._is_strong = False
        self._pc.setOptionsPrefix(options.prefix)
        limits = {"ksp_rtol": RTOL, "ksp_max_it": costs.iteration_limit(self._dim, size)}
        if saddle is None:
            options.defaults |= GMRES | limits
        else:
            options.defaults |= limits
            ksp.setType("python")
            restart = int(options.chosen("ksp_gmres_restart") or 150)
            ksp.setPythonContext(ScaledGMRES(system.layout, scales, restart))
        self._levels = self._create_preconditioner(system)
        if isinstance(self._levels, multigrid.Multigrid):
            options.defaults |= self._levels.options(options)

    def _create_preconditioner(self, system: System) -> multigrid.Multigrid | BlockTriangular:
        if self.saddle is None:
            return multigrid.of_system(self._pc, system)
        return BlockTriangular(self._pc, system, self.saddle, self._options)

    def is_in_use(self) -> bool:
        """Return whether the KSP still has this preconditioner, which a user may replace."""
        if self.saddle is None:
            return self._pc.getType() == "mg"
        return self._pc.getType() == "python" and self._pc.getPythonContext() is self._levels

    def take(self, ksp: PETSc.KSP, system: System, scales: Scales) -> None:
        """Rebuild the preconditioner for a system with the same spaces but other conditions."""
        if self.saddle is None:
            self._pc.getMGCoarseSolve().reset()
        else:
            self.saddle = self.saddle.on(system)
        self._levels = self._create_preconditioner(system)
        if self._is_strong and isinstance(self._levels, BlockTriangular):
            self._levels.choose_cycles(strong=True)
        if ksp.getType() == "python" and isinstance(ksp.getPythonContext(), ScaledGMRES):
            ksp.getPythonContext().scales = scales

    def update(self, P: PETSc.Mat, scales: Scales) -> None:
        """Update the preconditioner for a new matrix. Call this within ``options.applied()``."""
        if isinstance(self._levels, BlockTriangular):
            self._levels.update(P, scales)
        else:
            self._levels.update(self._pc, P)

    def strengthen(self) -> bool:
        """Switch to ILU smoothing and LU on the coarse level, which cope better with convection.

        Returns:
            True if it switched. False if it had switched before, or the user gave ``mg_`` options.
        """
        options = self._options
        chosen = options.starting_with(f"{options.prefix}mg_")
        if self._is_strong or chosen:
            return False
        self._is_strong = True
        if isinstance(self._levels, BlockTriangular):
            self._levels.choose_cycles(strong=True)
            return True
        options.defaults |= self._levels.stronger_options()
        with options.applied():
            self._pc.getMGSmoother(1).setFromOptions()
            self._pc.getMGCoarseSolve().setFromOptions()
        return True
