"""Form analysis: UFL expressions as NumPy programs. Knows nothing of C or PETSc."""

from .program import Jet, Key, Program, Terminals

__all__ = ["Jet", "Key", "Program", "Terminals"]
