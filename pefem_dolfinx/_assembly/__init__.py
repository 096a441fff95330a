"""Assembly of the user's forms, boundary terms and conditions into PETSc matrices and vectors."""
