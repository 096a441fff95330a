"""Finding where gmsh has failed, and repairing the CAD model there."""
