"""Savings for repeated solves: initial guesses, and the reuse of LU factors."""
