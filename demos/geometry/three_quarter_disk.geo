SetFactory("OpenCASCADE");
Point(1) = {0, 0, 0};
Circle(1) = {0, 0, 0, 1, 0, 3 * Pi / 2};
Line(2) = {3, 1};
Line(3) = {1, 2};
Curve Loop(1) = {1, 2, 3};
Plane Surface(1) = {1};
Physical Curve("boundary") = {1:3};
