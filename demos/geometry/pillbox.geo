// The source of pillbox.step, in millimetres: gmsh pillbox.geo -0 -o pillbox.step
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 100, 88};
