// The unit cell of a square array of fibres: a unit square, with a fibre of radius 0.3 at its centre.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.5, 0.5, 0, 0.3};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; };
Coherence;
Physical Surface("fibre", 1) = {2};
Physical Surface("matrix", 2) = {3};
