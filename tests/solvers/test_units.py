"""Problems with several fields give the same answer in any units."""

from functools import cache

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import jn_zeros
from ufl import div, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support import manufactured as m
from tests.support.flows import UNITS
from tests.support.meshes import domains


@cache
def round_domain(dim, radius):
    data = domains.meshed(domains.build_disk if dim == 2 else domains.build_ball, 0.2 * dim)
    data.mesh.geometry.x[:] *= radius
    shape = geometry.Circle((0, 0), radius) if dim == 2 else geometry.Sphere((0, 0, 0), radius)
    return pefem.TrueBoundary(data.mesh, shape)


class Flow:
    """Stokes flow, or Navier-Stokes flow, whose solution is in the Taylor-Hood space."""

    def __init__(
        self,
        units,
        kind="mixed",
        dim=2,
        newton=False,
        enclosed=True,
        preconditioned=False,
        **options,
    ):
        self.units, boundary = units, round_domain(dim, units.length)
        msh = boundary.mesh
        elements = [basix.ufl.element("P", msh.basix_cell(), 2, shape=(dim,))]
        elements.append(basix.ufl.element("P", msh.basix_cell(), 1))
        if kind == "mixed":
            W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
            V, w = W.sub(0), fem.Function(W)
            unknowns, split = ufl.split(w), lambda form: form
        else:
            V, Q = (fem.functionspace(msh, element) for element in elements)
            W, w = ufl.MixedFunctionSpace(V, Q), [fem.Function(V), fem.Function(Q)]
            unknowns, split, options = w, ufl.extract_blocks, options | {"kind": kind}
        (u, p), (v, q) = unknowns if newton else ufl.TrialFunctions(W), ufl.TestFunctions(W)
        self.u, self.p = unknowns

        self.mu, length = m.constant(msh, units.viscosity), m.constant(msh, units.length)
        self.speed, self.pressure = m.constant(msh, units.speed), m.constant(msh, units.pressure)
        weight, self.leak = m.constant(msh, units.continuity), m.constant(msh, 0)
        x = ufl.SpatialCoordinate(msh) / length
        self.u_e = self.speed * ufl.as_vector([x[1] ** 2, x[0] ** 2, x[0] * x[1]][:dim])
        self.p_e = self.pressure * x[0]
        stress = self.mu * grad(self.u_e) - self.p_e * ufl.Identity(dim)
        F = (self.mu * inner(grad(u), grad(v)) - inner(p, div(v)) - weight * inner(div(u), q)) * dx
        L = (inner(-div(stress), v) + inner(m.constant(msh, 0), q)) * dx
        L += inner(stress * ufl.FacetNormal(msh), v) * ds
        walls = domains.facets_where(msh, lambda x: enclosed | (x[0] < 0))
        options["bcs"] = [pefem.dirichletbc(self.u_e + self.leak * x, walls, V)]
        options |= {"boundary": boundary, "petsc_options_prefix": "units_"}
        if preconditioned:
            P = F - inner(p / self.mu, q) * dx
            options["P"] = ufl.derivative(P, w) if newton else P
        if newton:
            density = m.constant(msh, 3 * units.viscosity / units.speed / units.length)
            F += density * inner(grad(u) * u - grad(self.u_e) * self.u_e, v) * dx
            self.problem = pefem.NonlinearProblem(split(F - L), w, **options)
        else:
            self.problem = pefem.LinearProblem(split(F), split(L), u=w, **options)

    def error(self):
        """The relative error of the velocity and the pressure's gradient, after a solve."""
        self.problem.solve()
        units, msh = self.units, self.mu.ufl_domain()
        misfits = (self.u - self.u_e, grad(self.p - self.p_e))
        squares = [abs(m.mesh_integral(inner(e, e) * dx)) for e in misfits]
        sizes = np.array([units.speed, units.pressure / units.length])
        return (np.sqrt(np.array(squares) / abs(m.mesh_integral(1 * dx(msh)))) / sizes).max()


@pytest.mark.quick
@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize(
    ("units", "kind"),
    [*((units, "mixed") for units in UNITS), ("thin", "mpi"), ("mantle", "nest"), ("one", "nest")],
)
def test_flow(units, kind, newton):
    assert Flow(UNITS[units], kind, newton=newton, enclosed=False).error() < 1e-8
    flow = Flow(UNITS[units], kind, newton=newton)
    assert flow.error() < 1e-9
    assert abs(m.mesh_integral(flow.p * dx)) < flow.units.pressure * flow.units.length**2


@pytest.mark.parametrize("units", ["mantle", "thin"])
def test_enclosed_flow_in_3d(units):
    assert Flow(UNITS[units], dim=3).error() < 1e-9


@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize("units", ["one", "mantle", "thin"])
def test_one_field_at_rest_and_solving_again(units, newton):
    flow = Flow(UNITS[units], newton=newton, petsc_options=m.DIRECT)
    for pressure, speed in [(0, 1), (1, 0), (1, 1), (1, 1), (0, 0)]:
        flow.pressure.value = pressure * flow.units.pressure
        flow.speed.value = speed * flow.units.speed
        assert flow.error() < 1e-9


@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize("units", ["one", "mantle", "thin"])
def test_a_leak_in_an_enclosed_flow_is_noticed(units, newton):
    flow = Flow(UNITS[units], newton=newton)
    flow.leak.value = 0.2 * flow.units.speed
    with pytest.raises(RuntimeError, match="singular"):
        flow.problem.solve()


@pytest.mark.parametrize("kind", ["mixed", "nest"])
@pytest.mark.parametrize("enclosed", [True, False])
@pytest.mark.parametrize("units", ["one", "mantle"])
def test_the_adjoint_of_a_flow(units, enclosed, kind):
    """If ``Aᵀ y = c``, then ``c·x = y·b``."""
    flow = Flow(UNITS[units], kind, enclosed=enclosed)
    problem = flow.problem
    problem.solve()
    c, y = problem.b.duplicate(), problem.b.duplicate()
    problem.A.multTranspose(problem.x, c)
    problem.solver.solveTranspose(c, y)
    assert y.tDot(problem.b) == pytest.approx(c.tDot(problem.x), rel=1e-9, abs=0)


@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize("units", ["one", "mantle", "thin"])
def test_a_preconditioning_form(units, newton):
    assert Flow(UNITS[units], newton=newton, preconditioned=True).error() < 1e-9


@pytest.mark.parametrize("units", ["one", "mantle", "cell", "thin"])
def test_the_slowest_mode_of_an_enclosed_flow(units):
    """It is a swirl without pressure, and its value is the square of the first zero of J₁."""
    units = UNITS[units]
    boundary = round_domain(2, units.length)
    elements = (
        basix.ufl.element("P", "triangle", 3, shape=(2,)),
        basix.ufl.element("P", "triangle", 2),
    )
    W = fem.functionspace(boundary.mesh, basix.ufl.mixed_element(list(elements)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    mu = m.constant(W.mesh, units.viscosity)
    a = (mu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    bcs = [pefem.dirichletbc(0.0, domains.exterior(W.mesh), W.sub(0))]
    problem = pefem.EigenProblem(
        a, inner(u, v) * dx, boundary=boundary, bcs=bcs, petsc_options_prefix="units_"
    )
    values, modes = problem.solve(2)
    exact = [jn_zeros(order, 1)[0] ** 2 for order in (1, 2)]
    assert values * units.length**2 / units.viscosity == pytest.approx(exact, rel=3e-3)
    rayleigh = pefem.integrate(ufl.replace(a, dict.fromkeys(a.arguments(), modes[1])), boundary)
    assert rayleigh == pytest.approx(values[1], rel=3e-3, abs=0)


def two_fields(weight, reaction, **options):
    """Two equations that share nothing. The first is linear, and multiplied by ``weight``."""
    boundary = domains.disk(0.5).boundary
    V = fem.functionspace(boundary.mesh, ("P", 2))
    first, second, v = fem.Function(V), fem.Function(V.clone()), ufl.TestFunction(V)
    w, reaction = ufl.TestFunction(second.function_space), reaction(second)
    F = [
        m.constant(V.mesh, weight) * (inner(grad(first), grad(v)) + inner(first - 1, v)) * dx,
        (inner(grad(second), grad(w)) + inner(reaction, w)) * dx,
    ]
    options |= {"boundary": boundary, "kind": "mpi", "petsc_options_prefix": "units_"}
    return pefem.NonlinearProblem(F, [first, second], **options), second


@pytest.mark.parametrize("weight", [1e-20, 1, 1e20])
def test_newton_waits_for_each_field_and_shortens_its_steps(weight):
    problem, u = two_fields(weight, lambda u: u / ufl.sqrt(1 + u**2) - 0.6)
    u.x.array[:] = 3  # full steps diverge from here
    problem.solve()
    assert m.largest(u.x.array - 0.75) < 1e-10


@pytest.mark.every_case
@pytest.mark.parametrize("options", [{"mat_mumps_icntl_24": 1}, {}], ids=str)
def test_a_constant_that_is_free_at_the_first_guess_only_is_not_removed(options):
    x = ufl.SpatialCoordinate(domains.disk(0.5).mesh)
    problem, u = two_fields(1, lambda u: u**3 - 5 * x[0] - 0.01, petsc_options=options)
    problem.solve()
    assert pefem.integrate(u**3 * dx, domains.disk(0.5).boundary) == pytest.approx(0.01 * np.pi)


def test_the_users_line_search_wins():
    options = {"snes_linesearch_type": "bt", "snes_max_it": 2}
    problem = Flow(UNITS["mantle"], newton=True, petsc_options=options).problem
    with pytest.raises(RuntimeError, match="DIVERGED_MAX_IT"):
        problem.solve()
    assert problem.solver.getLineSearch().getType() == PETSc.SNESLineSearch.Type.BT
