"""Solves that do not depend on the units of the fields, for singular matrices too."""
