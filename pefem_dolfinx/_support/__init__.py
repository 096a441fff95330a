"""General utilities that every package may use. They do not depend on the PE-FEM method."""
