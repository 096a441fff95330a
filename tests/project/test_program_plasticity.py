"""A plasticity program, as it is written for DOLFINx and after its conversion."""

import numpy as np

from tests.support import conversion

SOURCE = (conversion.PROGRAMS / "plasticity.py").read_text()
FORMS = [
    "ufl.inner(moduli * strain(du), strain(v)) * dx",
    "ufl.inner(stress, strain(v)) * dx",
    "-ufl.inner(n, v) * ds(BORE)",
]
# The conditions are on flat parts, so they stay DOLFINx's.
EDITS = [
    ("import ufl\n", "import ufl\nimport pefem_dolfinx as pefem\n"),
    ("from dolfinx.fem.petsc import ", "from pefem_dolfinx.petsc import "),
    ("from dolfinx.io.gmsh import ", "from pefem_dolfinx.io import "),
    *(
        (f"fem.form({form})", f"pefem.form({form}, boundary=data.boundary, bcs=bcs)")
        for form in FORMS
    ),
    ("PC.Type.CHOLESKY", "PC.Type.LU"),
]


def error_of_the_limit_load(source):
    found = conversion.run(source)
    exact = 2 / np.sqrt(3) * found["sigma_0"] * np.log(found["r_outer"] / found["r_inner"])
    assert abs(found["pressures"][-4] / found["limit_load"] - 1) < 1e-3, "it has levelled off"
    assert max(found["iterations"]) <= 8, "Newton's method converges quadratically"
    return abs(found["limit_load"] / exact - 1)


def test_the_conversion_finds_the_limit_load_that_the_polygon_misses():
    plain = error_of_the_limit_load(SOURCE)
    converted = error_of_the_limit_load(conversion.edited(SOURCE, EDITS))
    assert converted < 0.005 < plain
    assert converted < plain / 100


def test_more_points_than_the_elements_need_give_no_false_mechanism():
    source = SOURCE.replace('"Lagrange", 3', '"Lagrange", 2').replace("degree = 6", "degree = 4")
    assert error_of_the_limit_load(conversion.edited(source, EDITS)) < 0.001
