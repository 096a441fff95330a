"""Sliver test functions and essential conditions for H(curl), H(div) and DG elements."""
