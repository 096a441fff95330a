"""Warnings about forms whose solution may be less accurate than it should be."""
