"""Saved parts and functions, and files for ParaView."""
