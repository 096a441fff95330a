"""What ``read_cad`` does about parts that gmsh fails on, or meshes badly."""

import logging
import re
from functools import partial
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from ufl import FacetNormal, ds, dx

import pefem_dolfinx as pefem
from pefem_dolfinx.io._gmsh import session
from pefem_dolfinx.io._meshing import attempts, meshing
from pefem_dolfinx.io._meshing.plan import Plan, Repair
from pefem_dolfinx.io._repair.crossings import crossing_pairs
from pefem_dolfinx.io._repair.mesh_failures import Failure
from tests.support import manufactured as m
from tests.support.meshes import corpus, domains, faulty
from tests.support.meshes.domains import COMM


@pytest.fixture
def log(caplog):
    """Gives the remedies that rank 0 has logged, on all ranks."""
    caplog.set_level(logging.INFO, "pefem_dolfinx")
    return lambda: COMM.bcast("".join(re.findall("was meshed with (.*)", caplog.text)))


def volume(data):
    return pefem.integrate(1 * dx(data.mesh), data.boundary)


def cells(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def largest_gap(data):
    return max(row.gap for row in data.boundary.report().rows)


def areas(data):
    on = ds(domain=data.mesh, subdomain_data=data.facet_tags)
    tags = [row.tag for row in data.boundary.report().rows]
    return {tag: pefem.integrate(1 * on(tag), data.boundary) for tag in tags}


def masses(path, dim):
    """Those of the file's own entities, by OpenCASCADE."""
    with domains.gmsh_model(lambda occ: occ.importShapes(str(path)), None) as model:
        return {tag: model.occ.getMass(dim, tag) for _, tag in model.getEntities(dim)}


def highest_face(build):
    """The tag of the face with the highest centre. Tags differ between OpenCASCADE's versions."""
    with domains.gmsh_model(build, None) as model:
        return max(model.getEntities(2), key=lambda face: model.occ.getCenterOfMass(*face)[2])[1]


def assert_accurate(data):
    for condition in ("weak", "conservative"):
        assert m.against_interpolation(data.boundary, condition, k=2) < 2, condition


@pytest.mark.quick
@pytest.mark.parametrize(
    ("part", "suffix", "remedy"),
    [
        (faulty.hollow_ball, "step", "smaller cells at faces 1 and 2"),
        (faulty.wrong_side_of_a_sphere, "brep", "the other side of the edges on a sphere"),
        (faulty.touching_itself, "step", "common nodes where it touches itself"),
        (faulty.bore_touching_the_sides, "step", "common edges where faces 1, 2"),
    ],
)
def test_a_failure_of_gmsh_is_remedied(part, suffix, remedy, folder, log):
    data = pefem.io.read_cad(domains.saved(part, folder / f"a.{suffix}"), COMM)
    assert remedy in log()
    assert volume(data) == pytest.approx(part.volume, rel=1e-6)
    assert_accurate(data)


def test_a_periodic_face_is_cut_and_keeps_its_tag(folder, log):
    path = domains.saved(faulty.ball_with_rings, folder / "a.step")
    data = pefem.io.read_cad(path, COMM)
    with domains.gmsh_model(lambda occ: occ.importShapes(str(path)), None) as model:
        spheres = [tag for _, tag in model.getEntities(2) if model.getType(2, tag) == "Sphere"]
    expected = masses(path, 2)
    sphere = max(spheres, key=expected.get)
    assert f"cuts across face {sphere}." in log()
    assert areas(data) == pytest.approx(expected, rel=1e-3)
    assert_accurate(data)


def failing(monkeypatch, times):
    """Have the first meshes fail, with no word of where."""
    mesh_edges, calls = meshing.mesh_edges, count(1)

    def fail_or_mesh(gmsh):
        if next(calls) <= times:
            raise Failure("it is told to", "faces")
        mesh_edges(gmsh)

    monkeypatch.setattr(meshing, "mesh_edges", fail_or_mesh)


@pytest.mark.parametrize(
    ("times", "remedy"), [(2, "another surface algorithm."), (3, "OpenCASCADE's healing.")]
)
def test_only_the_remedy_that_works_is_kept(times, remedy, folder, log, monkeypatch):
    failing(monkeypatch, times)
    data = pefem.io.read_cad(domains.saved(corpus.assembly, folder / "a.step"), COMM, rounds=0)
    assert log() == remedy
    assert volume(data) == pytest.approx(0.8 * np.pi)


@pytest.mark.parametrize(
    "part", [corpus.assembly, corpus.loft, partial(corpus.thin_shell, wall=0.2)]
)
@pytest.mark.parametrize("kind", ["split", "imprint", "heal"])
def test_repairs_keep_the_tags(part, kind, folder, monkeypatch):
    path = domains.saved(part, folder / "a.step")
    expected = pefem.io.read_cad(path, COMM, h=0.5, rounds=0)
    repair = Repair(kind, tuple(areas(expected))[:4])
    monkeypatch.setattr(attempts, "Plan", partial(Plan, repairs=(repair,)))
    data = pefem.io.read_cad(path, COMM, h=0.5, rounds=0)
    assert areas(data) == pytest.approx(areas(expected), rel=1e-4)
    assert m.largest(data.cell_tags.values) == m.largest(expected.cell_tags.values)


def test_healing_may_not_fill_a_void(folder, monkeypatch):
    def with_a_void(occ):
        occ.cut([(3, occ.addBox(-1, -1, -1, 2, 2, 2))], [(3, occ.addSphere(0, 0, 0, 0.08))])

    failing(monkeypatch, 3)
    with pytest.raises(RuntimeError, match=r"did not help: .*healing"):
        pefem.io.read_cad(domains.saved(with_a_void, folder / "a.step"), COMM)


def test_a_refusal_names_the_file_the_faces_and_what_was_tried(folder, monkeypatch):
    monkeypatch.setattr(attempts, "_FAILURES", 3)
    path = domains.saved(faulty.bore_touching_the_sides, folder / "a.step")
    message = r"on a\.step: the facets cross each other, at faces 1, .* did not help: smaller cells"
    with pytest.raises(RuntimeError, match=message):
        pefem.io.read_cad(path, COMM)


def test_a_script_gets_smaller_cells_and_keeps_its_groups(folder, log):
    domains.saved(faulty.hollow_ball, folder / "a.brep")
    if COMM.rank == 0:
        (folder / "a.geo").write_text('Merge "a.brep";\nPhysical Surface("outer", 7) = {1};\n')
    data = pefem.io.read_cad(folder / "a.geo", COMM)
    assert log().startswith("smaller cells at faces 1 and 2;")
    outer = ds(7, domain=data.mesh, subdomain_data=data.facet_tags)
    assert pefem.integrate(1 * outer, data.boundary) == pytest.approx(4 * np.pi)


@pytest.mark.serial
def test_gmsh_is_stopped_when_it_loops(folder, monkeypatch):
    monkeypatch.setattr(session, "_PATIENCE", 0.5)
    (folder / "a.geo").write_text("For i In {0:1e12}\nEndFor\n")
    with session.gmsh_session("a.geo") as gmsh, pytest.raises(RuntimeError, match="got stuck"):
        session.set_time_limit(gmsh, 0)
        gmsh.merge(str(folder / "a.geo"))


@pytest.mark.parametrize("miss", [3e-3, -3e-3])
def test_tangent_faces_that_miss_each_other(miss, folder, log):
    data = pefem.io.read_cad(faulty.with_a_tolerance(folder / "a.step", miss), COMM, rounds=0)
    fillet = np.pi**2 * 0.2  # more than its area
    assert abs(volume(data) - faulty.rounded_plug.volume) < abs(miss) * fillet
    assert m.patch_error(data.boundary, 2, "conservative") < 1e-8
    assert_accurate(pefem.refine(data.boundary))


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_facets_that_do_not_fit_get_smaller_or_stay_flat(folder, log):
    path = domains.saved(faulty.beaded_plate, folder / "a.step")
    bead = highest_face(lambda occ: occ.importShapes(str(path)))
    message = rf"of a\.step are left flat: \d+, with 0\.\d+ % of the area.*face {bead} "
    with pytest.warns(pefem.AccuracyWarning) as caught:
        flat = pefem.io.read_cad(path, COMM, h=0.3, cells_per_turn=0, rounds=0)
    assert re.search(message, str(caught[0].message))
    assert volume(flat) == pytest.approx(faulty.beaded_plate.volume, abs=0.6 * np.pi * 0.02**2)
    assert m.patch_error(flat.boundary, 2, "weak") < 1e-8
    for n in FacetNormal(flat.mesh):  # the surface is still closed
        assert abs(pefem.integrate(n * ds, flat.boundary)) < 1e-10

    data = pefem.io.read_cad(path, COMM, h=0.3, cells_per_turn=0)
    assert "of smaller cells" in log()
    assert volume(data) == pytest.approx(faulty.beaded_plate.volume, abs=0.03 * np.pi * 0.02**2)


def test_a_model_that_cannot_be_meshed_again_names_the_face():
    bead = highest_face(faulty.beaded_plate)
    with pytest.raises(ValueError, match=f"face {bead} does not fit its facets near") as caught:
        domains.meshed(faulty.beaded_plate, 0.3)
    assert "centre and radius" not in str(caught.value)


def test_a_mesh_that_is_too_coarse_for_its_cad_file_names_the_face(folder):
    path = domains.saved(faulty.beaded_plate, folder / "a.step")
    with pytest.warns(pefem.AccuracyWarning):
        msh = pefem.io.read_cad(path, COMM, h=0.3, cells_per_turn=0, rounds=0).mesh
    with pytest.raises(ValueError, match=r"a\.step: face \d+ does not fit its facets near"):
        pefem.io.boundary_from_cad(msh, path)


def test_too_many_facets_that_do_not_fit_are_refused(folder):
    path = faulty.with_a_tolerance(folder / "a.step", 0.15)
    with pytest.raises(ValueError, match=r"a\.step could not be read: face \d+ .* % of the area"):
        pefem.io.read_cad(path, COMM, rounds=0)


def test_a_thin_wall_is_refined_until_it_is_accurate(folder):
    path = domains.saved(lambda occ: corpus.thin_shell(occ, 0.005), folder / "a.step")
    with pytest.warns(pefem.AccuracyWarning, match="thin wall"):
        coarse = pefem.io.read_cad(path, COMM, rounds=0)
    assert m.against_interpolation(coarse.boundary, "weak") > 5
    data = pefem.io.read_cad(path, COMM)
    assert m.against_interpolation(data.boundary, "weak") < 2
    by_the_cells = m.against_interpolation(m.flat(data.mesh), "conservative")
    assert m.against_interpolation(data.boundary, "conservative") < 1.5 * by_the_cells

    with pytest.warns(pefem.AccuracyWarning, match="thin wall"):
        limited = pefem.io.read_cad(path, COMM, max_cells=2 * cells(coarse))
    assert cells(limited) == cells(coarse)


def test_a_few_wide_gaps_get_no_warning_and_are_refined_away(folder):
    path = domains.saved(faulty.nicked_coin, folder / "a.step")
    first = pefem.io.read_cad(path, COMM, rounds=0)
    assert largest_gap(first) > 2
    assert_accurate(first)
    data = pefem.io.read_cad(path, COMM, scale=1e-3)
    assert largest_gap(data) <= 0.7 and cells(data) < 3 * cells(first)
    alone = pefem.io.read_cad(path, domains.MPI.COMM_SELF, scale=1e-3)
    assert cells(alone) == cells(data)


@pytest.mark.serial
def test_sizes_grow_away_from_small_fillets(folder):
    path = domains.saved(faulty.finely_rounded_block, folder / "a.step")
    data = pefem.io.read_cad(path, COMM)
    assert volume(data) == pytest.approx(faulty.finely_rounded_block.volume, rel=1e-10)
    assert m.largest_diameter(data.mesh) > 20 * 0.0075 * np.pi / 6
    assert cells(data) < 150_000


def test_a_part_that_needs_too_many_cells_is_refused_by_its_face(folder):
    with pytest.raises(ValueError, match=r"a\.step: .* at least .* Face 1 is large for its radius"):
        pefem.io.read_cad(domains.saved(faulty.long_needle, folder / "a.step"), COMM)


@pytest.mark.parametrize("rounds", [-1, 1.5, "2"])
def test_bad_rounds(rounds):
    with pytest.raises(ValueError, match="rounds must be a whole number"):
        pefem.io.read_cad("a.step", COMM, rounds=rounds)


@pytest.mark.serial
@given(st.integers(0, 2**16))
def test_crossing_triangles_agree_with_linear_programming(seed):
    rng = np.random.default_rng(seed)
    corners = rng.random((3, 7, 1)) + rng.normal(size=(3, 7, 3)) * rng.uniform(0.1, 1, (7, 1))
    found = crossing_pairs(corners.reshape(3, -1), np.arange(21).reshape(7, 3))
    sums, right = np.kron(np.eye(2), np.ones(3)), [0, 0, 0, 1, 1]

    def have_a_common_point(i, j):
        equations = np.vstack([np.hstack([corners[:, i], -corners[:, j]]), sums])
        return linprog(np.zeros(6), A_eq=equations, b_eq=right).success

    expected = {(j, i) for i in range(7) for j in range(i) if have_a_common_point(i, j)}
    assert set(map(tuple, np.sort(found, axis=0).T.tolist())) == expected


@pytest.mark.parametrize(
    "name", ["caxif-HEAD_BACK.stp", "fusion-119129_8f04623b_0.stp", "fusion-24013_13d47495_3.stp"]
)
def test_real_parts_with_the_defaults(name):
    data = pefem.io.read_cad(domains.shared_file(f"parts/{name}"), COMM)
    assert largest_gap(data) <= 0.7
    for condition in ("weak", "conservative"):
        problem, exact = m.posed_on_part(data.boundary, 2, condition, m.smooth, options=m.MULTIGRID)
        uh = problem.solve()
        assert problem.solver.getIterationNumber() <= 60
        best = m.interpolant(uh.function_space, exact)
        assert m.l2_error(uh, exact) < 2 * m.l2_error(best, exact)
