"""Additions to SNES: a stopping test for each field, and the tolerance of each step."""
