"""The checks that run on every matrix assembly, since constants may change between assemblies."""

from collections.abc import Sequence

from ..conditions.constraints import Constraints
from ..forms import Setting
from ..matrix import Forms
from .plates import warn_if_thin_plate
from .stability import warn_if_unstable


class MatrixChecks:
    """Checks a matrix for unstable time steps and thin plates. Each warning is issued once."""

    def __init__(self) -> None:
        self._unstable = self._plate = False

    def run(self, forms: Forms, rows: Sequence[Constraints], setting: Setting) -> None:
        """Check the blocks of a matrix whose test and trial spaces are the same. Collective."""
        for (i, j), form in forms.items():
            if i == j and not self._unstable:
                self._unstable = warn_if_unstable(form, setting)
        if not self._plate:
            self._plate = warn_if_thin_plate(forms, rows, setting)
