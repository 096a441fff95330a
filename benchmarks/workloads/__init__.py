"""Problems beyond Poisson's on the unit ball, for each of the contestants."""
