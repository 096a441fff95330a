"""Tests of the linear, nonlinear and eigenvalue solvers."""
