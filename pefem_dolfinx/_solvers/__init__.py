"""The selection, configuration and checking of PETSc's and SLEPc's solvers."""
