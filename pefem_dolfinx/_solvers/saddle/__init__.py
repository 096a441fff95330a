"""The default iterative solver for saddle-point problems, such as Stokes flow."""
