"""Recovery of the true boundary from the vertices of a mesh alone."""
