"""Tests of convergence and stability, against exact solutions."""
