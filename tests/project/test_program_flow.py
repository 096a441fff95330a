"""A splitting scheme for the flow past a cylinder, on a mesh of quadratic quadrilaterals.

The converted program is the demo. Undoing its edits gives the program in plain DOLFINx.
"""

import sys

import numpy as np
from dolfinx import geometry

from tests.support import conversion
from tests.support.meshes.domains import COMM
from tests.support.paths import ROOT

DEMO = ROOT / "demos" / "demo_vortex_street.py"

# Pairs of the plain text and the converted one.
READER = [
    ("from dolfinx.io.gmsh import read_from_msh", "import pefem_dolfinx as pefem"),
    ("= read_from_msh(", "= pefem.io.read_from_msh("),
]
ASSEMBLY = [
    ("from dolfinx.fem.petsc import ", "from pefem_dolfinx.petsc import "),
    ("fem.form(form)", "pefem.form(form, boundary=data.boundary, bcs=bcs)"),
    ("(fem.assemble_scalar(", "(pefem.assemble_scalar("),
    ('fem.dirichletbc(rest, dofs(V, "cylinder")', 'pefem.dirichletbc(rest, facets["cylinder"]'),
    ("PC.Type.CHOLESKY", "PC.Type.LU"),
]

CONVERTED = DEMO.read_text().partition("# ## Results")[0]
PLAIN = conversion.edited(CONVERTED, [(new, old) for old, new in READER + ASSEMBLY])
STRAIGHTENED = conversion.edited(PLAIN, READER)

ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
PROBES = np.column_stack([0.2 + 0.1 * np.cos(ANGLES), 0.2 + 0.1 * np.sin(ANGLES), 0 * ANGLES])


def at_probes(f):
    """A function's values on a circle, one radius away from the cylinder."""
    msh = f.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2, padding=1e-3), PROBES)
    cells = geometry.compute_colliding_cells(msh, near, PROBES)
    mine = {i: f.eval(x, cells.links(i)[:1]) for i, x in enumerate(PROBES) if len(cells.links(i))}
    found = {i: value for part in COMM.allgather(mine) for i, value in part.items()}
    return np.array([found[i] for i in range(len(PROBES))])


def flow(source, degree, size, monkeypatch):
    """Velocity and pressure after five steps. The fluid is thick, so that no layer is thin."""
    arguments = f"--dt 0.04 --end 0.2 --degree {degree} --size {size}"
    monkeypatch.setattr(sys, "argv", [DEMO.name, *arguments.split()])
    assert "ScalarType(0.001)" in source
    thick = source.replace("ScalarType(0.001)", "ScalarType(0.05)")
    variables = conversion.run(thick, __file__=DEMO)
    velocity, pressure = at_probes(variables["uh"]), at_probes(variables["ph"])
    return variables["msh"], velocity, pressure - pressure.mean()


def test_the_conversion_gains_two_digits_over_the_straightened_mesh(folder, monkeypatch):
    """The reference is plain DOLFINx with the same steps, on finer curved quadrilaterals."""
    monkeypatch.chdir(folder)
    assert "pefem" not in PLAIN
    curved, *reference = flow(PLAIN, 5, 1.3, monkeypatch)
    assert curved.topology.cell_name() == "quadrilateral" and curved.geometry.cmaps[0].degree == 2
    errors = []
    for source in (STRAIGHTENED, CONVERTED):
        _, *found = flow(source, 6, 2, monkeypatch)
        errors.append(
            [abs(f - r).max() / abs(r).max() for f, r in zip(found, reference, strict=True)]
        )
    straightened, converted = np.array(errors)
    assert (converted < straightened / 100).all(), errors
