"""Tests of the assembled matrices and vectors, against second implementations."""
