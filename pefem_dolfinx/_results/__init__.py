"""Answers on the true domain: integrals, point values, curved output and refined meshes."""
