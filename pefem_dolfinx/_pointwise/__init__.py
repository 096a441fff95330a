"""Form analysis: UFL expressions as NumPy programs. Knows nothing of C or PETSc."""

from .program import Jet, Key, Program, Terminals, Values

__all__ = ["Jet", "Key", "Program", "Terminals", "Values"]
