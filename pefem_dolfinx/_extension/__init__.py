"""The polynomial extension E: Basix tabulation outside the reference cell."""
