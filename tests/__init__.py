"""The tests. Each folder covers one part of the package, and ``support`` holds what they share."""
