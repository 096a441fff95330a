"""The pillbox in DOLFINx: ours on a straight mesh, and the usual way on gmsh's curved mesh."""

from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from slepc4py import SLEPc
from ufl import curl, dx, inner

import pefem_dolfinx as pefem
from benchmarks.cavity.search import COUNT, PILLBOX, SHIFT, TOLERANCE
from benchmarks.poisson.with_dolfinx import JIT, exterior
from pefem_dolfinx._boundary.true_boundary import boundary_of, unpack

COMM = MPI.COMM_SELF
SETTINGS = {
    "ours": [{"k": k} for k in (5, 6, 4, 3)],
    "curved": [{"k": k, "geometry": q} for k in (5, 6, 4, 3) for q in (k + 1, k)],
}


@cache
def straight(h):
    return pefem.io.read_cad(PILLBOX, COMM, h=h, cells_per_turn=0)


@cache
def curved(h, order):
    """The nodes are matched by position, since DOLFINx knows gmsh's order only up to cubics."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(str(PILLBOX))
    gmsh.option.setNumber("Mesh.MeshSizeMin", h)
    gmsh.option.setNumber("Mesh.MeshSizeMax", h)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)
    tags, x, _ = gmsh.model.mesh.getNodes()
    (kind,), (cells,), (nodes,) = gmsh.model.mesh.getElements(3)
    theirs = gmsh.model.mesh.getElementProperties(kind)[4].reshape(-1, 3)
    gmsh.finalize()
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", "tetrahedron", order, variant, shape=(3,))
    match = np.linalg.norm(element.basix_element.points[:, None] - theirs, axis=2).argmin(1)
    cells = nodes.reshape(len(cells), -1)[:, match].astype(np.int64) - 1
    return cells, element, x.reshape(-1, 3)[np.argsort(tags)]


def prepare(settings, h):
    if "geometry" in settings:
        cells, element, x = curved(h, settings["geometry"])
        return mesh.create_mesh(COMM, cells, ufl.Mesh(element), x)
    return unpack(straight(h).boundary)


def forms(settings, msh):
    """The rules are exact on straight cells, and keep the order on curved ones."""
    k = settings["k"]
    V = fem.functionspace(msh, ("N1curl", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, inner(curl(u), curl(v)) * dx(degree=2 * k - 2), inner(u, v) * dx(degree=2 * k)


def ours(settings, old):
    eta = old.eta  # a copy of the boundary has projected nothing yet
    boundary = boundary_of(type(eta)(eta.facets, eta.faces, eta.labels), old.markings)
    V, a, m = forms(settings, boundary.mesh)
    problem = pefem.EigenProblem(
        a,
        m,
        boundary=boundary,
        bcs=[pefem.dirichletbc(0.0, boundary.outer_facets, V)],
        petsc_options_prefix="cavity_",
        petsc_options={"eps_target": SHIFT, "eps_tol": TOLERANCE},
        jit_options=JIT,
    )
    return V, problem.solve(COUNT)[0]


def usual(settings, msh):
    """A symmetric factorisation, on the free dofs alone."""
    V, a, m = forms(settings, msh)
    constrained = fem.locate_dofs_topological(V, 2, exterior(msh))
    free = np.setdiff1d(np.arange(V.dofmap.index_map.size_local, dtype=np.int32), constrained)
    free, matrices = PETSc.IS().createGeneral(free, COMM), []
    for form in fem.form([a, m], jit_options=JIT):
        (whole := petsc.assemble_matrix(form)).assemble()
        matrices.append(whole.createSubMatrix(free, free))
        matrices[-1].setOption(PETSc.Mat.Option.SYMMETRIC, True)
    eps = SLEPc.EPS().create(COMM)
    eps.setOperators(*matrices)
    eps.setProblemType(eps.ProblemType.GNHEP)  # GHEP takes longer, for its products with M
    eps.setDimensions(COUNT, COUNT + 20)
    eps.setTarget(SHIFT)
    eps.setTolerances(TOLERANCE)
    eps.getST().setType("sinvert")
    eps.getST().setMatStructure(PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    pc = eps.getST().getKSP().getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    eps.solve()
    return V, [eps.getEigenvalue(i) for i in range(COUNT)]


def solve(settings, given):
    """The timed part. Returns the number of dofs, and the eigenvalues."""
    V, values = (usual if "geometry" in settings else ours)(settings, given)
    return V.dofmap.index_map.size_global, values
