"""Choosing, configuring and checking PETSc's linear solvers."""
