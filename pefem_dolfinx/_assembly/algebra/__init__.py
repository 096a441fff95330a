"""The layout and sparsity of PETSc matrices and vectors, and the dofs that a cut duplicates."""
