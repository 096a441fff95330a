"""Converting gmsh's elements into straight triangles and tetrahedra."""
