"""What the comparisons share: their meshes, the clock, and the tables of results."""
