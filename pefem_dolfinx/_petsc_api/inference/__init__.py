"""How ``set_bc`` tells a solution from a right-hand side, and what it does to each."""
