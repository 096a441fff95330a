"""Newton's method: SNES, with a stopping test for each field and a test of each step."""
