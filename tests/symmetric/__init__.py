"""Tests of the symmetric form."""
