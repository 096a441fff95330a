SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Curve("circle") = {1};
