"""Analysis of a UFL form: what it integrates, where, and what kind of problem it poses."""
