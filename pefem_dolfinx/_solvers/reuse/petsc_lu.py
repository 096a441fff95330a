"""PETSc's own LU in place of MUMPS, for the many solves of a small time loop in 2D.

PETSc's LU solves with its factors three times as fast. But it factorises more slowly, runs on one
rank only, and does not pivot. So it must reach residuals like those of MUMPS, or MUMPS is restored
permanently.
"""

from petsc4py import PETSc

from ..._assembly.system import System
from ..defaults import direct_options
from ..options.options import Options

SOLVES_FIRST = 20
"""The number of solves with existing factors after which a change of package pays off."""

_UP_TO = 50_000
_LEAST_LIMIT = 1e-13
_MARGIN = 10.0
_PACKAGE = "pc_factor_mat_solver_type"
_ORDERING = "pc_factor_mat_ordering_type"


class LightFactors:
    """Switches the default LU between MUMPS and PETSc's own implementation.

    Attributes:
        limit: While PETSc's LU is in use, the relative residual that it must reach.
    """

    def __init__(self, ksp: PETSc.KSP, system: System, options: Options, *, suits: bool) -> None:
        self._ksp = ksp
        self._options = options
        is_small = system.spaces[0].mesh.geometry.dim == 2 and system.size <= _UP_TO
        has_user_options = any(
            options.starting_with(options.prefix + key) for key in ("pc_", "mat_")
        )
        self._may_change = suits and is_small and system.comm.size == 1 and not has_user_options
        self._solves = 0
        self._residual = 0.0
        self.limit: float | None = None

    def count(self, residual: float) -> None:
        """Record a solve that needed no factorisation, and its relative residual."""
        self._solves = self._solves + 1
        self._residual = residual

    def take_over(self) -> None:
        """Before a solve, switch to PETSc's LU if enough solves have reused their factors."""
        if not (self._may_change and self._solves >= SOLVES_FIRST):
            return
        self._may_change = False
        pc = self._ksp.getPC()
        is_plain = self._ksp.getType() == "preonly" and pc.getType() == "lu"
        if is_plain and pc.getFactorSolverType() == "mumps":
            self.limit = max(_MARGIN * self._residual, _LEAST_LIMIT)
            self._change({_PACKAGE: "petsc", _ORDERING: "nd"})

    def give_back(self) -> bool:
        """Switch back to MUMPS, as after a failure. Returns True if PETSc's LU was in use."""
        if self.limit is None:
            return False
        self.limit = None
        del self._options.defaults[_ORDERING]
        self._change(direct_options())
        return True

    def pin_to_mumps(self) -> None:
        """Use MUMPS from now on, because a user who has the KSP may tune or query MUMPS."""
        self._may_change = False
        if self.give_back():
            with self._options.applied():
                self._ksp.setUp()

    def _change(self, defaults: dict[str, object]) -> None:
        self._options.defaults |= defaults
        pc = self._ksp.getPC()
        operators = self._ksp.getOperators()
        pc.setType("none")  # which discards the factors
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        pc.setType("lu")
        with self._options.applied():
            pc.setFromOptions()
        self._ksp.setOperators(*operators)
