"""How the test functions of each family of elements continue, and its essential rows."""
