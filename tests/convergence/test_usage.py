"""What ``converge`` returns, prints and refuses, and how it ends early."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from ufl import dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._convergence.estimates import estimate
from tests.support import iterating
from tests.support import known_answers as known
from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM


def heated(data, degree):
    V, u, v = known.space(data, degree)
    f = ufl.exp(4 * ufl.SpatialCoordinate(data.mesh)[0])
    bcs = [pefem.dirichletbc(0.0, data.faces(), V)]
    return known.solved(inner(grad(u), grad(v)) * dx, inner(f, v) * dx, bcs, data)


def mean(data, degree):
    uh = heated(data, degree)
    return uh, {"mean": pefem.integrate(uh * dx, data.boundary)}


@pytest.mark.serial
@given(order=st.floats(0.8, 12), first=st.floats(1e-6, 0.3), degree=st.integers(3, 7))
def test_the_estimate_bounds_an_error_that_falls_like_a_power_of_the_degree(order, first, degree):
    errors = first * (np.arange(degree - 2, degree + 1) / (degree - 2)) ** -order
    assert estimate(list(1 - errors), degree, 0.01).error >= errors[-1]


@pytest.mark.parametrize("options", [None, {"ksp_rtol": 1e-12}], ids=["default", "own tolerance"])
def test_the_solvers_of_a_model_take_fewer_iterations(options, monkeypatch, caplog):
    iterating.force(monkeypatch, caplog)
    counts = []

    def solved(data, degree, source):
        V, u, v = known.space(data, degree)
        f = source * ufl.exp(4 * ufl.SpatialCoordinate(data.mesh)[0])
        forms = inner(grad(u), grad(v)) * dx, inner(f, v) * dx
        bcs = [pefem.dirichletbc(0.0, data.faces(), V)]
        problem = m.problem(*forms, data.boundary, bcs, petsc_options=options)
        uh = problem.solve()
        counts.append(problem.solver.getIterationNumber())
        return uh

    def model(data, degree):
        both = [solved(data, degree, m.constant(data.mesh, source)) for source in (1e9, 1)]
        return both, {"mean": pefem.integrate(both[1] * dx, data.boundary)}

    result = pefem.converge(model, domains.disk(0.15))
    within = counts[-2:]
    alone = model(result.data, result.degree)[1]["mean"]
    assert result.values["mean"] == approx(alone, rel=1e-10 if options else 1e-6)
    assert max(within) < (0.85 if options else 0.6) * min(counts[-2:])


@pytest.mark.parametrize("flux", [1.0, 1e-3, 1e-5])
def test_a_large_offset_does_not_make_the_degrees_agree(flux, monkeypatch, caplog):
    """All heat that enters on the right leaves on the left, which is kept at 300 K."""
    iterating.force(monkeypatch, caplog)

    def plate(occ):
        occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 0.1, 0.1))])

    def model(data, degree):
        V, u, v = known.space(data, degree)
        left, right, q = data.faces(x="min"), data.faces(x="max"), m.constant(data.mesh, flux)
        bcs = [pefem.dirichletbc(300.0, left, V)]
        T = known.solved(inner(grad(u), grad(v)) * dx, inner(q, v) * right.ds, bcs, data)
        return T, {"outflow": pefem.integrate(grad(T)[0] / q * left.ds, data.boundary)}

    result = pefem.converge(model, domains.meshed(plate, 0.2), rtol=0.01, max_dofs=20_000)
    assert result.converged["outflow"]
    assert abs(result.values["outflow"] / 2 - 1) <= max(result.errors["outflow"], 1e-9)


@pytest.mark.quick
def test_the_result_and_its_table():
    data, model, _ = known.thermal_stress()
    result = pefem.converge(model, data, rtol=0.002)
    T, uh = result.solution
    assert T.function_space.mesh is result.data.mesh and uh.ufl_element().degree == result.degree
    assert result.rounds[-1]["values"] == result.values and result.failure is None
    assert np.linalg.norm(result.extrema["inside"].point) == approx(1)
    head, inside, _ = str(result).splitlines()
    assert head.split() == ["result", "value", "error", "status", "place"]
    assert inside.startswith("inside   -1.008") and "converged" in inside
    assert "<table>" in result._repr_html_()
    figure = pefem.plot.convergence(result)
    if COMM.rank == 0:
        assert figure.axes[1].lines[0].get_ydata()[-1] == result.errors["inside"]


def test_max_dofs_returns_the_best_so_far():
    sizes = []

    def model(data, degree):
        uh, results = mean(data, degree)
        sizes.append(uh.function_space.dofmap.index_map.size_global)
        return uh, results

    with pytest.warns(pefem.AccuracyWarning, match="'mean'.* max_dofs=3,000"):
        result = pefem.converge(model, domains.disk(0.5), rtol=1e-13, max_dofs=3000)
    assert 1000 < max(sizes) <= 3000 and not result.converged["mean"]
    assert result.errors["mean"] < 1e-4


@pytest.mark.parametrize("on_all_ranks", [True, False])
@pytest.mark.parametrize("calls", [1, 2, 4])
def test_an_error_in_the_model_loses_no_finished_round(calls, on_all_ranks):
    done = []

    def model(data, degree):
        done.append(mean(data, degree))
        if len(done) > calls and (on_all_ranks or COMM.rank == COMM.size - 1):
            raise ZeroDivisionError("no material")
        return done[-1]

    with pytest.warns(pefem.AccuracyWarning, match="failed with ZeroDivisionError: no material"):
        result = pefem.converge(model, domains.disk(0.5), rtol=1e-12)
    solution, values = done[min(calls, 3) - 1]  # the fourth call began a round on a finer mesh
    assert result.solution is solution and result.values == values
    assert isinstance(result.failure, ZeroDivisionError) and not result.converged["mean"]


def test_entries_that_are_zero_by_symmetry():
    def model(data, degree):
        uh, x = heated(data, degree), ufl.SpatialCoordinate(data.mesh)
        moments = [pefem.integrate(uh * x[i] * dx, data.boundary) for i in (0, 1)]
        return uh, {"moments": moments, "y": moments[1], "nothing": 0}

    with pytest.warns(pefem.AccuracyWarning, match="'y' cannot be told from zero"):
        result = pefem.converge(model, domains.disk(0.5), rtol=1e-3)
    assert result.converged == {"moments": True, "y": False, "nothing": True}
    assert result.rounds[-1]["dofs"] < 100_000


@pytest.mark.parametrize("symmetric", [False, True])
def test_tags_of_the_users_own_reach_every_mesh(symmetric):
    square = mesh.create_unit_square(COMM, 3, 3)
    boundary = pefem.TrueBoundary.from_mesh(square)
    boundary = pefem.symmetrize(boundary).boundary if symmetric else boundary
    msh = boundary.mesh
    left = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-9)
    data = pefem.MeshData(msh, None, mesh.meshtags(msh, 1, left, 7), {}, boundary)

    def model(data, degree):
        ds = ufl.Measure("ds", domain=data.mesh, subdomain_data=data.facet_tags)
        assert pefem.integrate(1 * ds(7), data.boundary) == approx(1)
        return mean(data, degree)

    assert pefem.converge(model, data, rtol=1e-6).rounds[-1]["cells"] > 18


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda uh, r: uh, TypeError, "must return its solution and a dict"),
        (lambda uh, r: (uh.x.array, r), TypeError, "Function or a list"),
        (lambda uh, r: (uh, {"u": uh * dx}), TypeError, "pefem.integrate"),
        (lambda uh, r: (uh, {"u": np.nan}), ValueError, "not finite"),
        (lambda uh, r: (heated(domains.disk(0.4), 2), r), ValueError, "model's own argument"),
    ],
)
def test_a_wrong_model_is_refused_at_once(change, error, message):
    with pytest.raises(error, match=message):
        pefem.converge(lambda data, degree: change(*mean(data, degree)), domains.disk(0.5))


def test_a_model_that_ignores_the_degree_does_not_converge():
    with pytest.warns(pefem.AccuracyWarning, match="with the given degree"):
        result = pefem.converge(lambda data, _: mean(data, 2), domains.disk(0.5))
    assert not result.converged["mean"]


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_a_ranks_own_share_is_refused():
    def model(data, degree):
        uh = heated(data, degree)
        return uh, {"mean": fem.assemble_scalar(fem.form(uh * dx))}

    with pytest.raises(ValueError, match="differs between the ranks"):
        pefem.converge(model, domains.disk(0.5))


@pytest.mark.parametrize("options", [{"rtol": 1}, {"rtol": 0}, {"degree": 2.5}, {"max_dofs": -1}])
def test_arguments_out_of_range(options):
    data = domains.disk(0.5)
    with pytest.raises(ValueError, match=next(iter(options))):
        pefem.converge(mean, data, **options)
    with pytest.raises(TypeError, match="must be a MeshData"):
        pefem.converge(mean, data.boundary)
    with pytest.raises(ValueError, match="another mesh"):
        pefem.converge(mean, replace(data, mesh=domains.disk(0.4).mesh))
