"""Programs in plain DOLFINx gain digits from the edits of docs/converting.md alone."""

import pytest

from tests.support.conversion import PROGRAMS, edited, run

COMMON = [
    ("from dolfinx.io.gmsh import", "import pefem_dolfinx as pefem\nfrom pefem_dolfinx.io import"),
    (
        "fem.assemble_scalar(fem.form(",
        "pefem.assemble_scalar(pefem.form(boundary=data.boundary, form=",
    ),
]


def both(name, edits):
    source = (PROGRAMS / f"{name}.py").read_text()
    return run(source), run(edited(source, COMMON + edits))


@pytest.mark.quick
def test_the_heat_equation_with_a_hand_written_loop():
    edits = [
        ("from dolfinx.fem.petsc import", "from pefem_dolfinx.petsc import"),
        ("fem.dirichletbc(t, fem.locate_dofs_topological(V, 1, rim)", "pefem.dirichletbc(t, rim"),
        ("= fem.form(", "= pefem.form(boundary=data.boundary, bcs=[bc], form="),
        ("KSP.Type.CG", "KSP.Type.GMRES"),
    ]
    plain, converted = both("heat", edits)
    assert converted["error"] < 1e-2 * plain["error"] < 1e-3


def test_a_hand_written_newton_method_for_a_hyperelastic_part():
    edits = [
        ("from dolfinx.fem import petsc", "from pefem_dolfinx import petsc"),
        (
            "fem.dirichletbc(shift, fem.locate_dofs_topological(V, 1, bore)",
            "pefem.dirichletbc(shift, bore",
        ),
        ("= fem.form(", "= pefem.form(boundary=data.boundary, bcs=bcs, form="),
        ("PC.Type.CHOLESKY", "PC.Type.LU"),
    ]
    plain, converted = both("hyperelasticity", edits)
    assert converted["error"] < 1e-2 * plain["error"] < 1e-4
    assert len(converted["steps"]) <= len(plain["steps"]) < 10
