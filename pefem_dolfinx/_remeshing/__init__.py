"""The public functions that make a new mesh, with its true boundary, from an existing one."""
