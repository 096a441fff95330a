// The source of flange.step, in millimetres: gmsh flange.geo -0 -o flange.step
SetFactory("OpenCASCADE");
Point(1) = {12, 0, 0};
Point(2) = {50, 0, 0};
Point(3) = {50, 0, 10};
Point(4) = {28, 0, 10};
Point(5) = {28, 0, 18};
Point(6) = {20, 0, 18};
Point(7) = {20, 0, 40};
Point(8) = {12, 0, 40};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Circle(4) = {4, 5, 6};
Line(5) = {6, 7};
Line(6) = {7, 8};
Line(7) = {8, 1};
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Extrude {{0, 0, 1}, {0, 0, 0}, 2 * Pi} { Surface{1}; }
For i In {0:3}
  Cylinder(2 + i) = {39 * Cos((i + 0.5) * Pi / 2), 39 * Sin((i + 0.5) * Pi / 2), -1, 0, 0, 12, 6};
EndFor
BooleanDifference{ Volume{1}; Delete; }{ Volume{2:5}; Delete; }
Delete { Surface{1}; Point{5}; }
