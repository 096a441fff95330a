// The section through the upper half of a hollow sphere, in millimetres. Its axis is x = 0.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 20};
Disk(2) = {0, 0, 0, 10};
Rectangle(3) = {0, 0, 0, 30, 30};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanIntersection{Surface{4}; Delete;}{Surface{3}; Delete;}
