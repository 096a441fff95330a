"""Tests of the free assembly functions in ``pefem_dolfinx.petsc``."""
