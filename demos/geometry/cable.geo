// A three-core cable in steel armour, in millimetres.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 24};
Disk(2) = {0, 0, 0, 20};
For i In {0:2}
  Disk(3 + i) = {10 * Sin(2 * Pi * i / 3), 10 * Cos(2 * Pi * i / 3), 0, 6};
EndFor
BooleanFragments{ Surface{1:5}; Delete; }{}
Physical Surface("A", 1) = {3};
Physical Surface("B", 2) = {4};
Physical Surface("C", 3) = {5};
Physical Surface("armour", 4) = {6};
Physical Surface("filler", 5) = {7};
