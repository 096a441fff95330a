"""What a form says about the solution: warnings, and hints for the solver."""
