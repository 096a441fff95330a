// The channel of the DFG benchmark 2D-1, by Schäfer and Turek.
far = 0.05;
near = 0.005;
Point(1) = {0, 0, 0, 0.6 * far};
Point(2) = {2.2, 0, 0, 1.6 * far};
Point(3) = {2.2, 0.41, 0, 1.6 * far};
Point(4) = {0, 0.41, 0, 0.6 * far};
Point(5) = {0.2, 0.2, 0};
For i In {0:3}
  Point(6 + i) = {0.2 + 0.05 * Cos(i * Pi / 2), 0.2 + 0.05 * Sin(i * Pi / 2), 0, near};
EndFor
For i In {0:3}
  Line(1 + i) = {1 + i, 1 + (i + 1) % 4};
  Circle(5 + i) = {6 + i, 5, 6 + (i + 1) % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};
Physical Curve("walls") = {1, 3};
Physical Curve("outlet") = {2};
Physical Curve("inlet") = {4};
Physical Curve("cylinder") = {5:8};
