"""Tests of eigenvalue problems."""
