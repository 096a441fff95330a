"""Conditions that replace rows: one mechanism, and a file for each kind."""
