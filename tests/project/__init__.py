"""Tests of the project as users get it: its API, packaging, demos and manual."""
