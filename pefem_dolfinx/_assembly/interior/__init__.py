"""Integrals over the straight mesh."""
