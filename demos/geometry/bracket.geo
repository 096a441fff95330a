// The source of bracket.step, in millimetres: gmsh bracket.geo -0 -o bracket.step
SetFactory("OpenCASCADE");

// The foot, with round corners.
Rectangle(1) = {-65, -30, 0, 130, 60, 16};
foot() = Extrude {0, 0, 10} { Surface{1}; };

// The web narrows to a round head, which its sides touch.
slope = 12 * Pi / 180;
head = 22; height = 66; thickness = 14;
x = head * Cos(slope); z = height + head * Sin(slope); y = -thickness / 2;
wide = x + (z - 10) * Tan(slope);
Point(101) = {-wide, y, 10}; Point(102) = {wide, y, 10};
Point(103) = {x, y, z}; Point(104) = {0, y, height}; Point(105) = {-x, y, z};
Line(101) = {101, 102}; Line(102) = {102, 103};
Circle(103) = {103, 104, 105}; Line(104) = {105, 101};
Curve Loop(101) = {101:104};
Plane Surface(101) = {101};
web() = Extrude {0, thickness, 0} { Surface{101}; };
Delete { Point{104}; }
body() = BooleanUnion{ Volume{foot(1)}; Delete; }{ Volume{web(1)}; Delete; };
root() = Curve In BoundingBox{-wide - 1, y - 1, 9, wide + 1, 1 - y, 11};
body() = Fillet{body()}{root()}{9};

// The bore, a window, and two holes for bolts.
Cylinder(11) = {0, -20, height, 0, 40, 0, 13};
Cylinder(12) = {0, -20, 33, 0, 40, 0, 9};
Cylinder(13) = {-53, 0, -1, 0, 0, 12, 5.5};
Cylinder(14) = {53, 0, -1, 0, 0, 12, 5.5};
BooleanDifference{ Volume{body()}; Delete; }{ Volume{11:14}; Delete; }
