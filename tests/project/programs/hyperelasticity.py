"""A neo-Hookean bushing, by a hand-written Newton method, in plain DOLFINx.

Its bore is moved, and its loads are those of a known displacement with strains of about 30 %.
"""

from mpi4py import MPI
from petsc4py import PETSc

import gmsh
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem import petsc
from dolfinx.io.gmsh import model_to_mesh

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.4, 0.4))])
occ.synchronize()
BORE, RIM = 1, 2
curves = sorted((tag for _, tag in occ.getEntities(1)), key=lambda tag: occ.getMass(1, tag))
for group, curve in zip((BORE, RIM), curves, strict=True):
    gmsh.model.addPhysicalGroup(1, [curve], group)
gmsh.model.addPhysicalGroup(2, [1], 1)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)
gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()
msh, bore = data.mesh, data.facet_tags.find(BORE)


def stress(u):
    """The first Piola-Kirchhoff stress of a rubber, in pascals."""
    mu, lam = 4e5, 2e6
    F = ufl.Identity(2) + ufl.grad(u)
    return mu * (F - ufl.inv(F).T) + lam * ufl.ln(ufl.det(F)) * ufl.inv(F).T


V = fem.functionspace(msh, ("Lagrange", 3, (2,)))
u, du, v, x = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
shift = np.array([0.01, -0.02], dtype=default_scalar_type)
twist = ufl.as_vector([ufl.cos(x[0]) - ufl.sin(x[1]), ufl.sin(x[0] + x[1])])
exact = ufl.as_vector(shift) + 0.08 * (ufl.dot(x, x) - 0.16) * twist
bcs = [fem.dirichletbc(shift, fem.locate_dofs_topological(V, 1, bore), V)]

dx = ufl.Measure("dx", domain=msh, metadata={"quadrature_degree": 8})
ds = ufl.Measure("ds", subdomain_data=data.facet_tags, metadata={"quadrature_degree": 8})
body_force, traction = -ufl.div(stress(exact)), ufl.dot(stress(exact), x)
F = ufl.inner(stress(u), ufl.grad(v)) * dx - ufl.inner(body_force, v) * dx
F -= ufl.inner(traction, v) * ds(RIM)
residual = fem.form(F)
jacobian = fem.form(ufl.derivative(F, u))

A = petsc.create_matrix(jacobian)
b = petsc.create_vector(fem.extract_function_spaces(residual))
solver = PETSc.KSP().create(msh.comm)
solver.setOperators(A)
solver.setType(PETSc.KSP.Type.PREONLY)
solver.getPC().setType(PETSc.PC.Type.CHOLESKY)
solver.getPC().setFactorSolverType("mumps")

steps = []
while len(steps) < 20 and not (steps and steps[-1] < 1e-10):
    A.zeroEntries()
    petsc.assemble_matrix(A, jacobian, bcs=bcs)
    A.assemble()
    with b.localForm() as local:
        local.set(0)
    petsc.assemble_vector(b, residual)
    petsc.apply_lifting(b, [jacobian], [bcs], x0=[u.x.petsc_vec], alpha=-1)
    b.ghostUpdate(addv=PETSc.InsertMode.ADD_VALUES, mode=PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs, u.x.petsc_vec, -1.0)
    solver.solve(b, du.x.petsc_vec)
    du.x.scatter_forward()
    u.x.array[:] -= du.x.array
    steps.append(du.x.petsc_vec.norm())

square = fem.assemble_scalar(fem.form(ufl.inner(u - exact, u - exact) * dx))
error = np.sqrt(msh.comm.allreduce(square))
