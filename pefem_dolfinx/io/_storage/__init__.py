"""Saved parts with their functions, and files for ParaView."""
