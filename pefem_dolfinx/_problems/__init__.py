"""The classes that assemble and solve linear, nonlinear and eigenvalue problems."""
