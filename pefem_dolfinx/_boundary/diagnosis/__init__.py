"""Checks of how well a mesh fits its true boundary, and the report on that fit."""
