"""Compile UFL expressions into programs that NumPy evaluates at arbitrary points.

This package uses neither the C kernels nor PETSc.
"""

from .program import ACROSS, Across, Jet, Key, Program, Terminals, Values

__all__ = ["ACROSS", "Across", "Jet", "Key", "Program", "Terminals", "Values"]
