"""Copying the faces of a CAD model into shapes, and matching them to facets."""
