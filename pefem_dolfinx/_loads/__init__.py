"""Loads with a given resultant, and the motions of a body without supports."""
