"""The map η from the mesh's facets to the true boundary, independent of any function space."""
