"""Tests of what is computed from a solution: integrals, point values and pictures."""
