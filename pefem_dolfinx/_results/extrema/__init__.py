"""The largest and the smallest value of an expression on the true domain."""
