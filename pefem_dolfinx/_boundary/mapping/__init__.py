"""The map η from the facets to the true boundary, and the slivers that it sweeps out."""
