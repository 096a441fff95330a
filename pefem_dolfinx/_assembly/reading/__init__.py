"""What a UFL form integrates, and over which cells and facets."""
