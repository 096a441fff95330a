"""Form analysis: UFL expressions as NumPy programs. Knows nothing of C or PETSc."""

from .program import ACROSS, Across, Jet, Key, Program, Terminals, Values

__all__ = ["ACROSS", "Across", "Jet", "Key", "Program", "Terminals", "Values"]
