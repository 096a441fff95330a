"""Conditions and boundary terms, assembled with the user's forms into PETSc objects."""
