"""The map η from the mesh's facets to the true boundary. Knows nothing of function spaces."""
