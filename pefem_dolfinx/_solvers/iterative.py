"""The iterations that are ours: multigrid for one field, and blocks for a saddle point."""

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
    """Sets a KSP up for one of them, and follows its matrix. All methods are collective.

    Args:
        ksp: The solver.
        system: The spaces and conditions.
        options: The user's options. Our defaults are added.
        scales: The scales of the fields.
        saddle: The roles of the fields, if there are several.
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
        limits = {"ksp_rtol": RTOL, "ksp_max_it": costs.patience(self._dim, size)}
        if saddle is None:
            options.defaults |= GMRES | limits
        else:
            options.defaults |= limits
            ksp.setType("python")
            restart = int(options.chosen("ksp_gmres_restart") or 150)
            ksp.setPythonContext(ScaledGMRES(system.layout, scales, restart))
        self._levels = self._made_for(system)
        if isinstance(self._levels, multigrid.Multigrid):
            options.defaults |= self._levels.options(options)

    def _made_for(self, system: System) -> multigrid.Multigrid | BlockTriangular:
        if self.saddle is None:
            return multigrid.of_system(self._pc, system)
        return BlockTriangular(self._pc, system, self.saddle, self._options)

    def is_in_use(self) -> bool:
        """Whether the preconditioner is still ours. A user may replace it."""
        if self.saddle is None:
            return self._pc.getType() == "mg"
        return self._pc.getType() == "python" and self._pc.getPythonContext() is self._levels

    def take(self, ksp: PETSc.KSP, system: System, scales: Scales) -> None:
        """Go on with other conditions on the same spaces."""
        if self.saddle is None:
            self._pc.getMGCoarseSolve().reset()
        else:
            self.saddle = self.saddle.on(system)
        self._levels = self._made_for(system)
        if self._is_strong and isinstance(self._levels, BlockTriangular):
            self._levels.choose_cycles(strong=True)
        if ksp.getType() == "python" and isinstance(ksp.getPythonContext(), ScaledGMRES):
            ksp.getPythonContext().scales = scales

    def update(self, P: PETSc.Mat, scales: Scales) -> None:
        """Follow a new matrix. The options must be applied."""
        if isinstance(self._levels, BlockTriangular):
            self._levels.update(P, scales)
        else:
            self._levels.update(self._pc, P)

    def strengthen(self) -> bool:
        """Change to ILU for a smoother and LU on the coarse level, which suit convection.

        Returns:
            Whether there was such a step left to take.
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
