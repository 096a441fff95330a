// A round rod, 200 mm long and 10 mm thick
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 200, 5};
