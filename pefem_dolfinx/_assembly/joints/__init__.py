"""Conditions that couple paired facets: periodic faces, and joints that are not welded."""
