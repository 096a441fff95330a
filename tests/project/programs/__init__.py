"""Programs in plain DOLFINx, which the tests convert as the manual describes."""
