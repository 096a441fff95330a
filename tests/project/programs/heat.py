"""The heat equation in a disk, by implicit Euler steps, in plain DOLFINx.

The solution ``t + (1 + t)(1 − r²) cos x`` is linear in time, so the steps add no error.
"""

from mpi4py import MPI
from petsc4py import PETSc

import gmsh
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, create_vector, set_bc
from dolfinx.io.gmsh import model_to_mesh

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(2, [1], 1)
gmsh.model.addPhysicalGroup(1, [1], 2)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)
gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()
msh, rim = data.mesh, data.facet_tags.find(2)

V = fem.functionspace(msh, ("Lagrange", 3))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
t, dt = fem.Constant(msh, default_scalar_type(0)), 0.05
bump = (1 - ufl.dot(x, x)) * ufl.cos(x[0])
exact = t + (1 + t) * bump
f = 1 + bump - ufl.div(ufl.grad(exact))
bc = fem.dirichletbc(t, fem.locate_dofs_topological(V, 1, rim), V)

uh = fem.Function(V)
uh.interpolate(fem.Expression(exact, V.element.interpolation_points))
a = fem.form(ufl.inner(u, v) * ufl.dx + dt * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
L = fem.form(ufl.inner(uh + dt * f, v) * ufl.dx)

A = assemble_matrix(a, bcs=[bc])
A.assemble()
b = create_vector(fem.extract_function_spaces(L))
solver = PETSc.KSP().create(msh.comm)
solver.setOperators(A)
solver.setType(PETSc.KSP.Type.CG)
solver.getPC().setType(PETSc.PC.Type.GAMG)
solver.setTolerances(rtol=1e-11)

for _ in range(10):
    t.value += dt
    with b.localForm() as local:
        local.set(0)
    assemble_vector(b, L)
    apply_lifting(b, [a], [[bc]])
    b.ghostUpdate(addv=PETSc.InsertMode.ADD_VALUES, mode=PETSc.ScatterMode.REVERSE)
    set_bc(b, [bc])
    solver.solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()

square = fem.assemble_scalar(fem.form(ufl.inner(uh - exact, uh - exact) * ufl.dx))
error = np.sqrt(msh.comm.allreduce(square))
