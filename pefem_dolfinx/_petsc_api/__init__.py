"""Free assembly functions with the signatures of DOLFINx's, for loops that users write by hand."""
