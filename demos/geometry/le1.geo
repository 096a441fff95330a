near = 0.04;
far = 0.4;
Include "elliptic_quarter.geo";
Physical Curve("y = 0") = {1};
Physical Curve("outer") = {2};
Physical Curve("x = 0") = {3};
