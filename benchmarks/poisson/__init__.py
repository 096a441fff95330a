"""The comparison with DOLFINx and NGSolve on Poisson's equation and on elasticity."""
