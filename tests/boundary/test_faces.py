"""Faces that are chosen by place or kind, against the areas and shapes of their construction."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import pi

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from pefem_dolfinx._boundary.mapping.faces import FLAT
from pefem_dolfinx._boundary.mapping.maps import ProjectedMap
from pefem_dolfinx._boundary.selection.kinds import recognise
from pefem_dolfinx._boundary.true_boundary import pack, unpack
from tests.support.meshes import domains, regions

COMM = MPI.COMM_WORLD
ROOT_2 = np.sqrt(2)
AREAS = {
    "base": pi * (4**2 - 1),
    "rim": 2 * pi * 4,
    "shoulder": pi * (4**2 - 3**2),
    "fillet": pi**2 * (3 - 2 / pi),
    "neck": 2 * pi * 2,
    "chamfer": pi * (2 + 1.5) * 0.5 * ROOT_2,
    "top": pi * (1.5**2 - 1),
    "bore": 2 * pi * 3.5,
}


def build_hub(occ):
    """A solid of revolution with the faces of ``AREAS``. Each of them comes in two halves."""
    outline = [(1, 0), (4, 0), (4, 1), (3, 1), (2, 2), (2, 3), (1.5, 3.5), (1, 3.5)]
    points, centre = [occ.addPoint(r, 0, z) for r, z in outline], occ.addPoint(3, 0, 2)
    sides = [
        occ.addCircleArc(a, centre, b) if i == 3 else occ.addLine(a, b)
        for i, (a, b) in enumerate(zip(points, np.roll(points, -1), strict=True))
    ]
    section = [(2, occ.addPlaneSurface([occ.addCurveLoop(sides)]))]
    half = [entity for entity in occ.revolve(section, 0, 0, 0, 0, 0, 1, pi) if entity[0] == 3]
    other = occ.copy(half)
    occ.rotate(other, 0, 0, 0, 0, 0, 1, pi)
    occ.fragment(half, other)
    occ.remove([(0, centre)])


@cache
def hub(order=1):
    """With its CAD faces, or for a higher order with the surface of the curved mesh."""
    return domains.meshed(build_hub, 1.0, per_turn=12, order=order)


def area(data, faces):
    return pefem.integrate(1 * faces.ds, data.boundary).real


def count(faces):
    return COMM.allreduce(len(faces.facets))


CRITERIA = [
    ({"z": 0}, ["base"]),
    ({"z": "min"}, ["base"]),
    ({"z": "max"}, ["top"]),
    ({"z": 1.004}, ["shoulder"]),
    ({"normal": (0, 0, 5)}, ["shoulder", "top"]),
    ({"kind": "plane"}, ["base", "shoulder", "top"]),
    ({"kind": "cylinder"}, ["rim", "neck", "bore"]),
    ({"kind": "cylinder", "hole": False}, ["rim", "neck"]),
    ({"kind": "cone"}, ["chamfer"]),
    ({"kind": "torus"}, ["fillet"]),
    ({"radius": 1}, ["fillet", "bore"]),
    ({"radius": 1.99}, ["neck"]),
    ({"hole": True}, ["bore"]),
    ({"near": (0, 0, 2)}, ["bore"]),
    ({"near": (0.3, 9, 0.5)}, ["rim"]),
    ({"near": (0, 2.3, 1.3)}, ["fillet"]),
    ({"near": (0, 9, 3), "radius": 1}, ["fillet"]),
    ({"where": lambda x: x[2] > 1.99}, ["neck", "chamfer", "top"]),
]


def check_all_criteria(data, rel):
    for criteria, names in CRITERIA:
        expected = sum(AREAS[name] for name in names)
        assert area(data, data.faces(**criteria)) == pytest.approx(expected, rel=rel), criteria


@pytest.mark.quick
def test_on_cad_faces():
    check_all_criteria(hub(), 1e-6)
    assert len(hub().faces()) == 16 and len(hub().faces(hole=True).tags) == 2


def test_after_refinement():
    check_all_criteria(pefem.refine(hub().boundary), 1e-6)


def test_on_a_curved_mesh(folder):
    path = domains.saved(build_hub, folder / "hub.msh", 1.0, per_turn=12, order=2)
    check_all_criteria(pefem.io.read_from_msh(path, COMM), 1e-3)


def test_on_a_curved_mesh_with_no_facets_in_its_file(folder):
    def build(occ):
        domains.build_cylinder(occ)
        return lambda model: model.addPhysicalGroup(3, [1])

    data = pefem.io.read_from_msh(domains.saved(build, folder / "can.msh", 0.4, order=2), COMM)
    assert len(data.faces()) == 3 and data.faces().tags == ()
    assert area(data, data.faces(radius=0.8)) == pytest.approx(1.6 * pi, rel=1e-3)


def test_on_a_recovered_boundary_without_tags():
    msh = domains.cylinder(0.4).mesh
    data = pefem.MeshData(msh, None, None, {}, pefem.TrueBoundary.from_mesh(msh))
    assert area(data, data.faces(kind="cylinder", radius=0.8)) == pytest.approx(1.6 * pi)
    assert area(data, data.faces(z="max")) == pytest.approx(0.64 * pi)
    with pytest.raises(ValueError, match="None has a tag"):
        data.faces(1)


def test_one_shape_may_hold_several_faces():
    data = domains.annulus(0.6)
    x = ufl.SpatialCoordinate(data.mesh)
    data = domains.with_shape(data, geometry.LevelSet((ufl.dot(x, x) - 1) * (ufl.dot(x, x) - 4)))
    data = replace(data, facet_tags=None)
    assert area(data, data.faces(kind="circle", hole=True)) == pytest.approx(2 * pi)
    assert area(data, data.faces(radius=2)) == pytest.approx(4 * pi)


def test_a_group_may_hold_several_faces():
    data = domains.hole(0.2)
    left = data.faces("outer", x="min")
    assert (len(left), len(data.faces("outer")), left.tags) == (1, 4, (domains.OUTER,))
    expected = domains.facets_where(data.mesh, lambda x: np.isclose(x[0], -0.5))
    np.testing.assert_array_equal(left.facets, expected)
    assert area(data, data.faces(domains.INNER, "outer")) == pytest.approx(4 + pi / 2)
    assert area(data, data.faces(kind="line") - left | data.faces("inner")) == pytest.approx(
        3 + pi / 2
    )
    assert repr(left).splitlines()[1].split("  ")[0] == "2: outer"
    assert "<td>circle (hole)</td><td>0.25</td>" in data.faces()._repr_html_()


def test_of_groups_that_overlap_the_smaller_has_the_face():
    def groups(model):
        model.addPhysicalGroup(3, [1])
        model.addPhysicalGroup(2, [1, 2, 3], name="walls")
        model.addPhysicalGroup(2, [3], name="inlet")

    data = domains.meshed(lambda occ: domains.build_cylinder(occ) or groups, 0.4)
    assert (len(data.faces("walls")), len(data.faces("walls", "inlet"))) == (2, 3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sides_of_a_cut_are_no_faces(dim):
    whole, data = regions.inclusion(dim, 0.3), regions.split_inclusion(dim, 0.3)
    np.testing.assert_array_equal(data.faces().facets, data.boundary.outer_facets)
    assert len(data.faces()) == len(whole.faces()) == 2 * dim
    with pytest.raises(ValueError, match="inside the mesh"):
        data.faces(regions.INTERFACE)
    with pytest.raises(ValueError, match="another mesh"):
        data.faces() | whole.faces()


def test_a_bore_is_whole_across_a_cut():
    def build(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
        knife = occ.addDisk(3, 0, 0, 3, 3)
        inside = occ.intersect([(2, 1)], [(2, knife)], removeObject=False)[0]
        occ.fragment([(2, 1)], inside)

    whole = domains.meshed(build, 0.4)
    data = pefem.split_regions(whole.boundary, whole.cell_tags)
    assert data.mesh is not whole.mesh
    assert area(data, data.faces(near=(0.1, 0.1), hole=True)) == pytest.approx(2 * pi)


def build_chamfered_cone(occ):
    taper, chamfer = (
        occ.addCone(0, 0, 0, 0, 0, 6, 2, 1.5),
        occ.addCone(0, 0, 6, 0, 0, 0.15, 1.5, 1.35),
    )
    occ.fuse([(3, taper)], [(3, chamfer)])


def build_cross_bore(occ):
    bores = occ.addCylinder(0, 0, 0, 0, 0, 14, 1), occ.addCylinder(0, 0, 7, 3, 0, 0, 0.995)
    occ.cut([(3, occ.addBox(-1.3, -1.3, 0, 2.6, 2.6, 14))], [(3, bore) for bore in bores])


@pytest.mark.parametrize(("build", "h"), [(build_chamfered_cone, 0.35), (build_cross_bore, 0.6)])
def test_a_small_neighbour_of_the_same_kind_is_no_half(build, h):
    assert len(domains.meshed(build, h).faces(near=(0, 1.1, 2))) == 1


def test_a_side_with_a_small_bump_is_no_line():
    def build(occ):
        x = np.linspace(0, 10, 201)
        y = 0.1 * np.cos(pi * np.clip(x - 5, -0.5, 0.5)) ** 4
        floor = [occ.addPoint(*point, 0) for point in zip(x, y, strict=True)]
        rest = [floor[-1], occ.addPoint(10, 1, 0), occ.addPoint(0, 1, 0), floor[0]]
        sides = [occ.addBSpline(floor), *(occ.addLine(a, b) for a, b in pairwise(rest))]
        occ.addPlaneSurface([occ.addCurveLoop(sides)])
        occ.remove([(0, point) for point in floor[1:-1]])

    data = domains.meshed(build, 0.1)
    assert area(data, data.faces(kind="line")) == pytest.approx(12)


@pytest.mark.parametrize("label", [FLAT, FLAT - 2])
def test_facets_that_were_left_flat_stay_with_their_face(label):
    data = domains.cylinder(0.4)
    record = unpack(data.boundary)
    x, y, z = record.facets.vertices.mean(2)
    stray = record.eta.curved & (x > 0.5) & (y > 0) & (z > 0.4)
    assert COMM.allreduce(stray.sum()) > 1
    eta = ProjectedMap(record.facets, record.eta.faces, np.where(stray, label, record.eta.labels))
    marred = replace(data, boundary=pack(replace(record, eta=eta)))
    np.testing.assert_array_equal(marred.faces(radius=0.8).facets, data.faces(1).facets)
    assert len(marred.faces(kind="plane")) == 2


def test_a_side_without_a_shape_is_no_stray():
    can = domains.with_shape(
        domains.cylinder(0.4), {1: geometry.Cylinder((0, 0, 0), (0, 0, 1), 0.8)}
    )
    data = replace(can, facet_tags=None)
    assert area(data, data.faces(kind="plane")) == pytest.approx(1.28 * pi)


def test_the_nearest_face_is_judged_on_the_true_boundary():
    """Both points are nearer to the outer polygon than to the inner one."""
    msh = domains.ring([1.0, 1.04], 2)
    data = pefem.MeshData(msh, None, None, {}, pefem.TrueBoundary.from_mesh(msh))
    across_a_facet = np.array([np.cos(pi / 24), np.sin(pi / 24)])
    assert area(data, data.faces(near=1.018 * across_a_facet)) == pytest.approx(2 * pi)
    assert area(data, data.faces(near=1.022 * across_a_facet)) == pytest.approx(2.08 * pi)


@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_a_thin_sheet_has_two_sides_in_any_unit(scale):
    msh = mesh.create_box(COMM, scale * np.array([[7, 7, 7], [8, 8, 7.0005]]), [2, 2, 1])
    data = pefem.MeshData(msh, None, None, {}, pefem.TrueBoundary.from_mesh(msh))
    for z, side in [(7, "min"), (7.0001, "min"), (7.0005, "max"), (7.001, "max")]:
        np.testing.assert_array_equal(data.faces(z=scale * z).facets, data.faces(z=side).facets)
        assert count(data.faces(z=side)) == 8


def test_a_rank_may_have_no_facet():
    msh = domains.from_arrays([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    data = pefem.MeshData(msh, None, None, {}, pefem.TrueBoundary.from_mesh(msh))
    for criteria in [{"near": (1, 1, 0)}, {"normal": (1, 1)}, {"where": lambda x: sum(x) > 0.9}]:
        assert area(data, data.faces(**criteria)) == pytest.approx(ROOT_2)


def test_faces_of_another_mesh_are_refused_as_facets():
    """The two meshes number their facets alike, so the numbers alone would pass."""
    first, second = (mesh.create_unit_square(COMM, 3, 3) for _ in range(2))
    left = pefem.MeshData(first, None, None, {}, pefem.TrueBoundary.from_mesh(first)).faces(x=0)
    with pytest.raises(ValueError, match="another mesh"):
        pefem.dirichletbc(0.0, left, fem.functionspace(second, ("Lagrange", 1)))
    pefem.dirichletbc(0.0, left, fem.functionspace(first, ("Lagrange", 1, (2,))).sub(0))


def test_a_list_of_selections_is_refused_as_facets():
    data = domains.hole(0.2)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    with pytest.raises(TypeError, match="Join them"):
        pefem.dirichletbc(0.0, [data.faces("inner"), data.faces("outer")], V)


def test_a_marker_is_not_asked_about_no_points():
    msh = domains.from_arrays([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    data = pefem.MeshData(msh, None, None, {}, pefem.TrueBoundary.from_mesh(msh))
    assert len(data.faces(where=lambda x: [y < 0.01 for y in x[1]])) == 1


def test_a_normal_in_2d_lies_in_the_plane():
    data = domains.hole(0.2)
    assert len(data.faces(normal=(1, 0, 0))) == 1
    with pytest.raises(ValueError, match="xy-plane"):
        data.faces(normal=(1, 0, 1))


def test_the_table_has_no_negative_zero():
    msh = mesh.create_rectangle(COMM, [[-1 - 1e-6, -1e-6], [1, 1]], [2, 2])
    data = pefem.MeshData(msh, None, None, {}, pefem.TrueBoundary.from_mesh(msh))
    assert "line  -       (0, 0)" in repr(data.faces(y=0))


def test_several_measures_in_one_form():
    data = domains.hole(0.2)
    left, sides, hole = data.faces(x=-0.5), data.faces(kind="line"), data.faces(hole=True)
    by_tag = ufl.ds(domains.INNER, domain=data.mesh, subdomain_data=data.facet_tags)
    form = 1 * left.ds + 10 * sides.ds(degree=2) + 100 * ufl.ds(data.mesh) + 1000 * hole.ds
    expected = 1 + 40 + 100 * (4 + pi / 2) + 1000 * pi / 2
    assert pefem.integrate(form - 2 * by_tag, data.boundary) == pytest.approx(expected - pi)
    plain = fem.assemble_scalar(fem.form(1 * left.ds + 10 * sides.ds))
    assert COMM.allreduce(plain) == pytest.approx(41)
    with pytest.raises(ValueError, match="Unknown tag 1"):
        pefem.integrate(1 * left.ds + 1 * ufl.ds(1, domain=data.mesh), data.boundary)


@pytest.mark.quick
def test_a_problem_with_selected_faces():
    """Its solution is r², with Dirichlet, Neumann and Robin data."""
    ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    data = domains.meshed(domains.build_hole, 0.2, partitioner=ghosts)
    V, x = fem.functionspace(data.mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(data.mesh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dot(x, x)
    left, hole = data.faces(x="min"), data.faces(radius=0.25)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(u, v) * hole.ds
    L = ufl.inner(-4, v) * ufl.dx + ufl.inner(1 / 16 - 1 / 2, v) * hole.ds
    L += ufl.inner(1, v) * (data.faces("outer") - left).ds
    bcs = [pefem.dirichletbc(exact, left, V)]
    problem = pefem.LinearProblem(a, L, boundary=data.boundary, bcs=bcs, petsc_options_prefix="f_")
    assert abs(pefem.integrate(abs(problem.solve() - exact) * ufl.dx, data.boundary)) < 1e-10
    assert problem.reaction(left) == pytest.approx(1)


@pytest.mark.quick
@pytest.mark.every_case
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"radius": 2.1}, ValueError, r"No face has radius=2.1. These.*\n.*\n\d+ +cylinder +2 "),
        ({"z": 3.2}, ValueError, r"closest:\n.*\n\d+ +plane .*, 3.5\) +\(0, 0, 1\)"),
        ({"x": "max"}, ValueError, "No face has x='max'"),
        ({"kind": "sphere"}, ValueError, "No face has kind='sphere'"),
        ({"near": (4, 1, 0)}, ValueError, r"equally near to \(4, 1, 0\)"),
        ({"kind": "circle"}, ValueError, "must be one of .*cylinder"),
        ({"z": "top"}, ValueError, '"min" or "max"'),
        ({"z": [0, 1]}, ValueError, "Join selections"),
        ({"radius": -1}, ValueError, "positive"),
        ({"radius": np.nan}, ValueError, "positive"),
        ({"normal": (0, 0, 0)}, ValueError, "normal is zero"),
        ({"near": (0, 1)}, ValueError, "3 coordinates"),
        ({"hole": 6}, TypeError, "True or False"),
        ({"where": (0, 0, 0)}, TypeError, "use near="),
        ({"where": lambda x: x[0]}, ValueError, "one boolean for each point"),
        ({"where": lambda x: x[0] > 1 / COMM.rank}, ZeroDivisionError, "by zero"),
        ([99], ValueError, "the tag 99. Their tags are"),
        (["inlet"], ValueError, "the tag 'inlet'"),
        ([[1, 2]], TypeError, r"data.faces\(3, 7\)"),
    ],
)
def test_refusals_reach_every_rank(arguments, error, message):
    with pytest.raises(error, match=message):
        hub().faces(*arguments) if isinstance(arguments, list) else hub().faces(**arguments)


def meridian(kind, t, slope):
    """The radial and axial parts of a surface's points and normals. A radius is always one."""
    one, round_ = np.ones_like(t), np.array([np.cos(t), np.sin(t)])
    oval = round_ * [[1], [1.2]]
    return {
        "plane": ([2 + t, 0 * t], [0 * t, one]),
        "cylinder": ([one, t], [one, 0 * t]),
        "cone": ([2 + slope * t, t], np.array([one, -slope * one]) / np.hypot(1, slope)),
        "sphere": (round_, round_),
        "torus": (round_ + np.array([[3], [0]]), round_),
        "other": (round_ * [[1.2], [1]], oval / np.hypot(*oval)),
    }[kind]


@pytest.mark.serial
@settings(max_examples=150)
@given(
    kind=st.sampled_from(["plane", "cylinder", "cone", "sphere", "torus", "other"]),
    seed=st.integers(0, 2**31),
    turn=st.floats(0.7, 2 * pi),
    slope=st.floats(0.01, 1.5),
    strays=st.integers(0, 3),
)
def test_kinds_in_any_place_and_size(kind, seed, turn, slope, strays):
    rng = np.random.default_rng(seed)
    angle, t = rng.uniform(0, turn, 200), rng.uniform(-0.5, 1, 200)
    x, n = ([r * np.cos(angle), r * np.sin(angle), z] for r, z in meridian(kind, t, slope))
    rotation, scale = np.linalg.qr(rng.normal(size=(3, 3)))[0], 10 ** rng.uniform(-4, 4)
    x, n = rotation @ x + rng.normal(0, 100, (3, 1)), rng.choice([-1, 1]) * rotation @ n
    x[:, :strays] += rng.normal(0, 0.01, (3, strays))
    n[:, :strays] += rng.normal(0, 0.05, (3, strays))
    found, radius = recognise(scale * x, n / np.linalg.norm(n, axis=0), rough=False)
    expected = scale if kind in ("cylinder", "sphere", "torus") else np.nan
    assert found == kind and radius == pytest.approx(expected, rel=1e-4, nan_ok=True)
