"""Essential boundary conditions and continuity constraints, which replace rows of the system."""
