"""The meshes and CAD parts that the tests and the benchmarks solve on."""
