"""The polynomial extension E: finite element functions evaluated outside their cells.

Throughout this package, the *modes* of a cell are Basix's orthonormal polynomials on the reference
cell, and polynomials are stored as their coefficients in the modes.
"""
