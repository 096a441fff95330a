"""Settings that a user has changed on a PETSc object, recorded as if they were options."""

from collections.abc import Callable, Mapping

from petsc4py import PETSc

from .options import Options

Readers = Mapping[str, Callable[[], object]]


def ksp_readers(ksp: PETSc.KSP) -> Readers:
    """Return the readers for those settings of a KSP that the package has defaults for."""
    return {
        "ksp_type": ksp.getType,
        "ksp_rtol": lambda: ksp.rtol,
        "ksp_atol": lambda: ksp.atol,
        "ksp_max_it": lambda: ksp.max_it,
        "ksp_initial_guess_nonzero": ksp.getInitialGuessNonzero,
        "pc_type": lambda: ksp.getPC().getType(),
        "pc_factor_mat_solver_type": lambda: ksp.getPC().getFactorSolverType() or None,
    }


class Settings:
    """Notices what a user sets on a solver between two solves, and adds it to the user's options.

    From then on, ``Options.chosen`` alone says whether a setting is the user's. Such a setting wins
    over the package's defaults, and is applied again whenever the solver is reconfigured.

    Args:
        options: The problem's options.
        readers: For the name of each option, a function that returns its present value on the
            object, or ``None`` if it has none.
    """

    def __init__(self, options: Options, readers: Readers) -> None:
        self._options = options
        self._readers = readers
        self._recorded: dict[str, object] = {}
        self.record()

    def record(self) -> None:
        """Remember the present values. Call this after the package has changed the solver."""
        self._recorded = {key: read() for key, read in self._readers.items()}

    def mark(self, *keys: str) -> None:
        """Note that the user has set these, even if only to the values that they had."""
        self._recorded |= dict.fromkeys(keys)

    def adopt(self) -> set[str]:
        """Turn each value that has changed since :meth:`record` into an option of the user's.

        Returns:
            The names of those options.
        """
        before = self._recorded
        self.record()
        changed = {key for key, now in self._recorded.items() if now not in (None, before[key])}
        for key in changed:
            self._options.replace(key, self._recorded[key])
        self._options.from_object |= changed
        return changed
