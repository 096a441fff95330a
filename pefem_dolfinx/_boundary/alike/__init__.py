"""The periods of a mesh, and the vertices and edges that they make copies of each other."""
