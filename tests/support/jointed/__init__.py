"""Periodic cells and bodies with joints, with their models and independent values."""
