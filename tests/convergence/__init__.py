"""Results to a tolerance."""
