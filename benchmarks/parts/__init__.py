"""Races on real parts, from the STEP file to a peak stress or to frequencies of given accuracy."""
