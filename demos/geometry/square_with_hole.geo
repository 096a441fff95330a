SetFactory("OpenCASCADE");
Rectangle(1) = {-0.5, -0.5, 0, 1, 1};
Disk(2) = {0, 0, 0, 0.25};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }
hole() = Curve In BoundingBox{-0.3, -0.3, -1, 0.3, 0.3, 1};
sides() = Curve{:};
sides() -= hole();
Physical Curve("circle") = hole();
Physical Curve("sides") = sides();
