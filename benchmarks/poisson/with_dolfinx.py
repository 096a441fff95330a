"""The contestants that use DOLFINx: ours, plain elements, and curved meshes."""

from functools import cache
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (PETSc needs its library)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from benchmarks.harness.cases import TOLERANCE, displacement, scalar_solution
from benchmarks.harness.dolfinx_tools import (
    COMM,
    JIT,
    BoundaryValues,
    count_dofs,
    exterior,
    gmsh_mesh,
    l2_error,
    rigid_body_modes,
)
from pefem_dolfinx._boundary.true_boundary import boundary_of, unpack
from pefem_dolfinx._results.curved import curved_mesh
from pefem_dolfinx._solvers.multigrid import multigrid
from pefem_dolfinx._solvers.options.options import Options

CG = {"ksp_type": "cg", "ksp_rtol": TOLERANCE}
STOCK = {
    "icc": CG | {"pc_type": "icc"},
    "gamg": CG | {"pc_type": "gamg"},
    "gamg-sor": CG
    | {
        "pc_type": "gamg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
    "cholesky": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    },
}


@cache
def part(path, h):
    return pefem.io.read_cad(path, COMM, h=h)


def prepare(case, method):
    """What is in memory when the clock starts: a mesh, or for a STEP part a boundary too."""
    if case.condition == "elasticity":
        old = unpack(part(case.domain, case.h).boundary)  # a copy of it has projected nothing yet
        eta = old.eta
        return lambda: boundary_of(type(eta)(eta.facets, eta.faces, eta.labels), old.markings)
    return gmsh_mesh(case, case.k if method.startswith("gmsh") else 1)


def forms(case, msh):
    """The space, the forms and the exact solution. Boundary data are right on the boundary only."""
    x, k = ufl.SpatialCoordinate(msh), case.k
    V = fem.functionspace(msh, ("Lagrange", k, (3,) if case.condition == "elasticity" else None))
    u, v, volume = ufl.TrialFunction(V), ufl.TestFunction(V), dx(degree=2 * k - 1)
    # Degree 2k − 2 keeps the order on curved cells, and is exact on straight ones.
    stiffness = dx(degree=2 * k - 2)
    if case.condition == "elasticity":
        length = fem.Constant(msh, 10 * case.h)
        exact = ufl.as_vector(displacement(ufl, x, length))
        a = (2 * inner(ufl.sym(grad(u)), grad(v)) + 1.5 * inner(div(u), div(v))) * stiffness
        return V, a, inner(2 / length**2 * exact, v) * volume, exact, exact
    exact, factor = scalar_solution(ufl, x)
    a, normal = inner(grad(u), grad(v)) * stiffness, x / ufl.sqrt(dot(x, x))
    if case.condition == "dirichlet":
        return V, a, inner(factor * exact, v) * volume, exact, scalar_solution(ufl, normal)[0]
    a += inner(u, v) * dx(degree=2 * k)
    L = inner((factor + 1) * exact, v) * volume + inner(dot(grad(exact), normal), v) * ds(
        degree=2 * k
    )
    return V, a, L, exact, None


def true_boundary(case, given):
    if case.condition == "elasticity":
        return given()
    shape = pefem.geometry.Circle if case.dim == 2 else pefem.geometry.Sphere
    return pefem.TrueBoundary(given, shape((0, 0, 0), 1))


def ours(case, given):
    boundary = true_boundary(case, given)
    V, a, L, exact, g = forms(case, boundary.mesh)
    problem = pefem.LinearProblem(
        a,
        L,
        boundary=boundary,
        bcs=[] if g is None else [pefem.dirichletbc(g, exterior(V.mesh), V)],
        petsc_options_prefix="ours_",
        petsc_options={"ksp_rtol": TOLERANCE},
        jit_options=JIT,
    )
    return problem.solve(), exact, problem.solver.getIterationNumber()


def with_moved_nodes(case, given):
    """``fem.interpolate_geometry``, with the boundary nodes moved onto the boundary."""
    if case.condition == "elasticity":
        return curved_mesh(unpack(given()), case.k)
    variant = fem.functionspace(given, ("Lagrange", 1)).ufl_element().lagrange_variant.equispaced
    msh = fem.interpolate_geometry(
        given, fem.coordinate_element(given.topology.cell_type, case.k, variant)
    )
    nodes = np.unique(mesh.entities_to_geometry(msh, case.dim - 1, exterior(msh)))
    msh.geometry.x[nodes] /= np.linalg.norm(msh.geometry.x[nodes], axis=1)[:, None]
    return msh


def dolfinx(case, msh, solver):
    """DOLFINx's own assembly, with a stock solver or with our p-multigrid around CG."""
    V, a, L, exact, g = forms(case, msh)
    uh = fem.Function(V)
    bcs, dropped = [], np.zeros(len(uh.x.array), dtype=bool)
    if g is not None:
        bcs = [BoundaryValues(g, V).bc]
        dropped[bcs[0].dof_indices()[0]] = True
    a, L = fem.form([a, L], jit_options=JIT)
    A, b = petsc.assemble_matrix(a, bcs), petsc.assemble_vector(L)
    A.assemble()
    petsc.apply_lifting(b, [a], [bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    A.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(COMM)
    ksp.setOptionsPrefix("peer_")
    ksp.setOperators(A)
    levels = None
    if solver == "pmg":
        no_gaps = np.zeros(msh.topology.index_map(msh.topology.dim).size_local)
        levels = multigrid.Multigrid(ksp.getPC(), V, dropped, no_gaps)
    options = CG | levels.options(Options("peer_", {})) if levels else STOCK[solver]
    with Options("peer_", options).applied():
        ksp.setFromOptions()
        if levels:
            levels.update(ksp.getPC(), A)
        elif case.condition == "elasticity":
            A.setNearNullSpace(rigid_body_modes(V, A))
        ksp.solve(b, uh.x.petsc_vec)
    assert ksp.getConvergedReason() > 0
    uh.x.scatter_forward()
    return uh, exact, ksp.getIterationNumber()


def solve(case, method, given):
    """The timed part. Returns a function that gives the dofs, the L2 error and the iterations."""
    geometry, _, solver = method.partition(" ")
    if geometry == "ours":
        uh, exact, iterations = ours(case, given)
    else:
        msh = with_moved_nodes(case, given) if geometry == "moved" else given
        uh, exact, iterations = dolfinx(case, msh, solver)
    return lambda: (count_dofs(uh), l2_error(uh, exact, case.k), iterations)


# The functions that do the boundary's work, by file. None of them calls another.
BOUNDARY_WORK = {
    "with_dolfinx": {"true_boundary"},
    "dirichlet": {"dirichletbc"},
    "integrals": {"read_form"},
    "forms": {"__init__", "add_to_matrix", "add_to_vector"},
    "constraints": {"__init__", "misfit", "scales"},
    "matrix": {"row_sizes", "drop_rows", "add_conditions"},
    "projector": {"remove"},
    "vector": {"follow_scales"},
}


def boundary_seconds(stats):
    """The time in our boundary code, from a profile of one solve."""
    ours = [
        (Path(file).stem, name, row[3])
        for (file, _, name), row in stats.items()
        if "pefem_dolfinx" in file or file == __file__
    ]
    spent = sum(seconds for file, name, seconds in ours if name in BOUNDARY_WORK.get(file, ()))
    # Plain DOLFINx finds the exterior facets too.
    return spent - sum(seconds for _, name, seconds in ours if name == "exterior_facets")
