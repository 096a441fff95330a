// The quarter of an elliptic ring of the NAFEMS benchmarks LE1 and LE10, in metres.
// The file that includes this one sets the cell sizes `near` (at point D) and `far`.
Point(1) = {0, 0, 0};
Point(2) = {2, 0, 0, near};
Point(3) = {3.25, 0, 0, far};
Point(4) = {0, 2.75, 0, far};
Point(5) = {0, 1, 0, far};
Line(1) = {2, 3};
Ellipse(2) = {3, 1, 3, 4};
Line(3) = {4, 5};
Ellipse(4) = {5, 1, 2, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
