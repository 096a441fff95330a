"""Measurements of speed, memory and accuracy that take too long to be tests."""
