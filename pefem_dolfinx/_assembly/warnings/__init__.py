"""Warnings about forms whose solution may be inaccurate or unstable."""
