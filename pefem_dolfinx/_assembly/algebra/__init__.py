"""PETSc's matrices and vectors: their layout and their sparsity."""
