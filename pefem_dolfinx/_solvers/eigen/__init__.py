"""Setting up, running and checking SLEPc for an eigenvalue problem."""
