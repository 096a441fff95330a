"""Periodic conditions and unbonded joints."""
