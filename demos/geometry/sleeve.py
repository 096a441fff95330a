"""Write sleeve.step, in millimetres: python sleeve.py

A pipe passes through a sleeve, and a collar around the pipe rests on that sleeve.
"""

import re
from pathlib import Path

import gmsh

# The inner and outer radius, and the lower and upper end along z
RINGS = {"pipe": (6, 10, 0, 40), "sleeve": (10, 20, 0, 20), "collar": (10, 15, 20, 28)}

path = Path(__file__).with_suffix(".step")
gmsh.initialize()
occ = gmsh.model.occ
for inner, outer, low, high in RINGS.values():
    solid, bore = (occ.addCylinder(0, 0, low, 0, 0, high - low, r) for r in (outer, inner))
    occ.cut([(3, solid)], [(3, bore)])
occ.synchronize()
gmsh.write(str(path))
gmsh.finalize()

# gmsh cannot write names. It calls the assembly "... 1", and its solids "... 1.1" and so on.
names = ["assembly", *RINGS]
unnamed = r"'Open CASCADE STEP translator [\d.]+ 1(?:\.(\d+))?'"
text = re.sub(unnamed, lambda found: f"'{names[int(found[1] or 0)]}'", path.read_text())
path.write_text(text.replace("FILE_SCHEMA((''))", "FILE_SCHEMA(('AUTOMOTIVE_DESIGN'))"))
