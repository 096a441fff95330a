"""The user's PETSc options, and the replacement of solvers that need a symmetric matrix."""
