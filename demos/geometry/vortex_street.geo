// The same channel for the benchmark 2D-3, in quadratic quadrilaterals.
Include "channel.geo";
Physical Surface("fluid") = {1};
Recombine Surface{1};
Mesh.ElementOrder = 2;

// Cells grow away from the cylinder, and more slowly along its wake.
Field[1] = MathEval;
Field[1].F = StrCat(
  "Min(0.012 + 0.1875 * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05), ",
  "0.02625 + 0.1125 * Abs(y - 0.2) + 0.045 * Abs(x - 0.4))");
Background Field = 1;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeExtendFromBoundary = 0;
