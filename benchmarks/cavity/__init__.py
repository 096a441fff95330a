"""The comparison with DOLFINx and NGSolve on the eigenvalues of a cavity."""
