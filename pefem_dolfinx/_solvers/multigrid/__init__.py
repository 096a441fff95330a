"""The default preconditioner for one Lagrange field: a two-level p-multigrid."""
