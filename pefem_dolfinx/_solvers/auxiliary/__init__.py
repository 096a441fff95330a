"""The auxiliary-space preconditioner, for definite problems in H(curl) and H(div)."""
