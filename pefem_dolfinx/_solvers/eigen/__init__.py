"""Setting up and running SLEPc for an eigenvalue problem."""
