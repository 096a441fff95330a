"""Results on the true domain: integrals, point values and curved output."""
