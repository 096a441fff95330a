"""The checks that run on every matrix assembly, since constants may change between assemblies."""

from collections.abc import Sequence

from ..conditions.constraints import Constraints
from ..forms import Setting
from ..matrix import Forms
from .coefficients import warn_if_unresolved
from .plates import warn_if_thin_plate
from .stability import warn_if_unstable


class MatrixChecks:
    """Checks a matrix for causes of instability or inaccuracy. Each warning is issued once."""

    def __init__(self) -> None:
        self._unstable = self._plate = self._unresolved = False

    def run(self, forms: Forms, rows: Sequence[Constraints], setting: Setting) -> None:
        """Check the blocks of a matrix whose test and trial spaces are the same. Collective."""
        for (i, j), form in forms.items():
            if i == j and not self._unstable:
                self._unstable = warn_if_unstable(form, setting)
        if not self._plate:
            self._plate = warn_if_thin_plate(forms, rows, setting)

    def run_symmetric(self, forms: Forms) -> None:
        """Check such a matrix of the symmetric form, which has other limits. Collective."""
        for (i, j), form in forms.items():
            if i == j and not self._unresolved:
                self._unresolved = warn_if_unresolved(form)
