"""The C kernels, their cached build, and all use of DOLFINx's C++ objects."""
