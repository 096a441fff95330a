near = 0.05;
far = 0.4;
Include "elliptic_quarter.geo";
// Two halves, so that the mid-plane edge of the outer face is in the mesh.
up() = Extrude {0, 0, 0.3} { Surface{1}; };
down() = Extrude {0, 0, -0.3} { Surface{1}; };
Physical Surface("top") = {up(0)};
Physical Surface("y = 0") = {up(2), down(2)};
Physical Surface("outer") = {up(3), down(3)};
Physical Surface("x = 0") = {up(4), down(4)};
Physical Curve("mid-plane edge") = {2};
