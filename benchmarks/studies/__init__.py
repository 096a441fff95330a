"""Surveys of accuracy and stability, each of which prints one of the manual's tables."""
