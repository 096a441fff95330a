"""The default block preconditioner for flow and mixed elasticity, against LU."""

import pytest
from ufl import dx

import pefem_dolfinx as pefem
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.flows import DEGREE, UNITS, Flow

SIZES = {2: (0.25, 0.125), 3: (0.5, 0.3)}
ITERATIONS = 60


@pytest.fixture(autouse=True)
def forced(monkeypatch, caplog):
    iterating.force(monkeypatch, caplog)


def as_good_as_lu(caplog, *arguments, **options):
    """Compare the default solver with LU. Returns its flow and its errors."""
    flow = Flow(*arguments, **options)
    errors = flow.errors()
    assert iterating.changes(caplog) == []
    assert flow.has_blocks() and 0 < flow.ksp.getIterationNumber() <= ITERATIONS
    direct = Flow(*arguments, **options, petsc_options=m.DIRECT).errors()
    assert errors == pytest.approx(direct, rel=0.05)
    return flow, errors


@pytest.mark.parametrize(
    ("dim", "units"), [*((2, units) for units in UNITS), (3, "one"), (3, "mantle"), (3, "water")]
)
def test_the_errors_and_rates_are_those_of_lu_in_any_units(dim, units, caplog):
    flows, errors = zip(
        *(as_good_as_lu(caplog, units, dim=dim, h=h) for h in SIZES[dim]), strict=True
    )
    velocity, pressure = m.rates([flow.boundary.mesh for flow in flows], errors)
    assert velocity > DEGREE[dim] + 0.5 and pressure > DEGREE[dim] - 0.5
    coarse, fine = (flow.ksp.getIterationNumber() for flow in flows)
    assert fine < 1.3 * coarse


@pytest.mark.quick
@pytest.mark.parametrize("units", ["one", "mantle"])
@pytest.mark.parametrize("wall", ["no slip", "slip", "outflow"])
@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"])
def test_each_wall_in_each_layout(kind, wall, units, caplog):
    assert as_good_as_lu(caplog, units, kind, wall=wall)[1].max() < 1e-2


@pytest.mark.parametrize("wall", ["slip", "outflow"])
def test_walls_in_3d(wall, caplog):
    as_good_as_lu(caplog, "water", dim=3, h=0.5, wall=wall)


@pytest.mark.parametrize("units", ["one", "mantle"])
@pytest.mark.parametrize(
    ("level", "kind"),
    [
        *(("attached", kind) for kind in ("mixed", "mpi", "nest")),
        ("multiplier", "mpi"),
        ("multiplier", "nest"),
    ],
)
def test_the_user_may_fix_the_level_of_the_pressure(level, kind, units, caplog):
    flow, errors = as_good_as_lu(caplog, units, kind, level=level)
    assert errors.max() < 1e-2
    if level == "multiplier":
        mean = pefem.integrate(flow.problem.u[1] * dx, flow.boundary)
        assert abs(mean) < 1e-8 * flow.units.pressure * flow.units.length**2


@pytest.mark.parametrize(("units", "kind"), [("one", "mixed"), ("mantle", "nest")])
@pytest.mark.parametrize("compliance", [1, 1e-4])
@pytest.mark.parametrize("wall", ["no slip", "outflow"])
def test_mixed_elasticity(wall, compliance, units, kind, caplog):
    as_good_as_lu(caplog, units, kind, wall=wall, compliance=compliance)


OSCILLATING = [pytest.param(inertia, marks=iterating.needs_complex) for inertia in (1e2j, 1e6j)]


@pytest.mark.parametrize(("units", "kind"), [("one", "nest"), ("water", "mixed")])
@pytest.mark.parametrize("inertia", [1e2, 1e6, *OSCILLATING])
@pytest.mark.parametrize("wall", ["no slip", "slip", "outflow"])
def test_short_time_steps_need_no_more_iterations(wall, inertia, units, kind, caplog):
    as_good_as_lu(caplog, units, kind, wall=wall, inertia=inertia)


@pytest.mark.parametrize(
    ("units", "kind", "wall", "reynolds"),
    [
        ("one", "mixed", "no slip", 3),
        ("mantle", "mixed", "no slip", 3),
        ("water", "mixed", "slip", 3),
        ("thin", "mixed", "outflow", 1),
        ("one", "mixed", "no slip", 20),
        ("mantle", "nest", "no slip", 20),
        ("water", "mpi", "outflow", 1),
    ],
)
def test_navier_stokes(units, kind, wall, reynolds, caplog):
    flow, errors = as_good_as_lu(caplog, units, kind, wall=wall, reynolds=reynolds)
    assert errors.max() < 2e-2 and flow.problem.solver.getIterationNumber() <= 8


def test_a_new_viscosity_is_followed(caplog):
    flow = Flow(wall="outflow")
    flow.errors()
    first, flow.mu.value = flow.ksp.getIterationNumber(), 1e-3
    direct = Flow(wall="outflow", petsc_options=m.DIRECT)
    direct.mu.value = 1e-3
    assert flow.errors() == pytest.approx(direct.errors(), rel=0.05)
    assert iterating.changes(caplog) == []
    assert flow.has_blocks() and flow.ksp.getIterationNumber() < 1.2 * first


@pytest.mark.parametrize(
    "case",
    [
        {"kind": "mixed"},
        {"kind": "nest"},
        {"kind": "mpi", "inertia": 1e3},
        {"kind": "mixed", "wall": "slip", "compliance": 1},
        {"kind": "mixed", "wall": "no slip", "compliance": 1, "reynolds": 20},
    ],
    ids=["mixed", "nest", "inertia", "slip", "convection"],
)
def test_the_transposed_solve(case, caplog):
    flow = Flow(**{"wall": "outflow"} | case)
    flow.errors()
    A, pc = flow.problem.A, flow.ksp.getPC()
    b, c, x, y = (iterating.random_vector(flow.problem.b, seed) for seed in range(4))
    pc.apply(b, x)
    pc.applyTranspose(c, y)
    assert x.tDot(c) == pytest.approx(y.tDot(b), rel=1e-6)

    A.multTranspose(c, b)
    flow.ksp.solveTranspose(b, x)
    assert flow.has_blocks() and flow.ksp.getConvergedReason() > 0
    assert flow.ksp.getIterationNumber() <= 1.5 * ITERATIONS
    assert (x - c).norm() < 1e-7 * c.norm()


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "lu"}, {"ksp_type": "preonly"}, {"ksp_type": "gmres"}, {"mat_mumps_icntl_14": 90}],
    ids=str,
)
def test_options_that_have_lu_in_mind_get_it(options):
    flow = Flow(wall="outflow", petsc_options=options)
    assert flow.errors().max() < 1e-2
    assert iterating.method(flow.ksp) == (options.get("ksp_type", "preonly"), "lu")


def test_the_users_tolerance_counts():
    flows = [Flow(petsc_options=options) for options in ({"ksp_rtol": 1e-6}, None)]
    assert all(flow.errors().max() < 1e-2 and flow.has_blocks() for flow in flows)
    loose, tight = (flow.ksp.getIterationNumber() for flow in flows)
    assert loose < 0.7 * tight


def test_lu_set_on_the_solver_object_is_used():
    flow = Flow(wall="outflow")
    flow.ksp.getPC().setType("lu")
    assert flow.errors().max() < 1e-2
    assert flow.ksp.getPC().getType() == "lu" and flow.ksp.getIterationNumber() <= 3


@pytest.mark.parametrize("units", ["one", "mantle"])
def test_too_few_iterations_end_in_lu(units, caplog):
    flow = Flow(units, petsc_options={"ksp_max_it": 5})
    assert flow.has_blocks()
    assert flow.errors() == pytest.approx(Flow(units, petsc_options=m.DIRECT).errors(), rel=0.05)
    assert iterating.changes(caplog)[-1] == ("WARNING", "falling back to LU.")
    assert not flow.has_blocks()


def test_an_indefinite_velocity_block_gets_lu(caplog):
    flow = Flow(wall="outflow", inertia=-100)
    assert flow.errors().max() < 5e-2
    assert iterating.method(flow.ksp) == ("preonly", "lu") and iterating.changes(caplog) == []
