"""What the preconditioned eigensolvers have in common."""

from .eps import SharedEps
from .pencil import Pencil
from .wanted import Wanted


class PreconditionedMethod:
    """The settings of an :class:`EigenMethod` that iterates, and may give way to a factorisation.

    Args:
        shared: The problem's solver.
        pencil: The matrices.
        wanted: The part of the spectrum.
        shift: The shift of the preconditioner, just below the spectrum.
        tolerance: The accuracy at which to stop, in the method's own measure.
        patience: The number of iterations beyond which the method gives up.
    """

    name = "multigrid"
    spare = 0
    rough = 1e-2

    def __init__(
        self,
        shared: SharedEps,
        pencil: Pencil,
        wanted: Wanted,
        shift: complex,
        tolerance: float,
        patience: float,
    ) -> None:
        self._shared = shared
        self._pencil = pencil
        self._wanted = wanted
        self.shift = shift
        self.tolerance = tolerance
        self._patience = patience
