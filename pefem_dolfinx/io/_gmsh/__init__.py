"""Running gmsh, in a process of its own, and loading a model into it."""
