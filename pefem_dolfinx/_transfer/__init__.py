"""Describe a part without reference to its partition, and build it again on other ranks."""
