"""The mesh formats of other programs. gmsh or meshio reads each one into a ``FileMesh``."""
