// A unit circle in a square of air, within a frame that absorbs.
SetFactory("OpenCASCADE");
Rectangle(1) = {-3, -3, 0, 6, 6};
Rectangle(2) = {-2.25, -2.25, 0, 4.5, 4.5};
Disk(3) = {0, 0, 0, 1};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{2}; };
BooleanDifference(5) = { Surface{2}; Delete; }{ Surface{3}; Delete; };
Coherence;
Physical Surface("frame") = {4};
Physical Surface("air") = {5};
Physical Curve("cylinder") = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1};
