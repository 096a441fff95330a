"""The C kernels, their cached compilation, and all access to DOLFINx's C++ objects."""
