"""The user's PETSc options, and those among them that need a symmetric matrix."""
