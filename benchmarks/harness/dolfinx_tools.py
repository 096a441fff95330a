"""Meshes, boundary values and errors in plain DOLFINx, for all contestants that use it."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, mesh
from dolfinx.io import gmsh as dolfinx_gmsh
from ufl import dx, inner

from benchmarks.harness.cases import mesh_arrays

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-g0"]}


def gmsh_mesh(case, order):
    """gmsh's mesh of the case's domain, with a geometry of the given degree."""
    if COMM.rank == 0:
        mesh_arrays(case, order)
    COMM.barrier()
    arrays, rows = mesh_arrays(case, order), np.s_[: None if COMM.rank == 0 else 0]
    domain = dolfinx_gmsh.ufl_mesh(int(arrays["kind"]), case.dim, np.float64)
    cells = arrays["cells"][rows]
    order = dolfinx_gmsh.cell_perm_array(mesh.to_type(domain.ufl_cell().cellname), cells.shape[1])
    return mesh.create_mesh(COMM, cells[:, order], domain, arrays["x"][rows])


def exterior(msh):
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return mesh.exterior_facet_indices(msh.topology)


def rigid_body_modes(V, A):
    x = A.createVecRight()
    x.array[:] = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].ravel()
    return PETSc.NullSpace().createRigidBody(x)


class BoundaryValues:
    """DOLFINx's condition ``bc`` on the whole boundary, with the values of a UFL expression."""

    def __init__(self, expression, V):
        dim, facets = V.mesh.topology.dim, exterior(V.mesh)
        self.cells = mesh.compute_incident_entities(V.mesh.topology, facets, dim - 1, dim)
        self.values = fem.Function(V)
        self.expression = fem.Expression(expression, V.element.interpolation_points)
        self.bc = fem.dirichletbc(self.values, fem.locate_dofs_topological(V, dim - 1, facets))
        self.update()

    def update(self):
        self.values.interpolate(self.expression, self.cells)


def count_dofs(*functions):
    dofmaps = [f.function_space.dofmap for f in functions]
    return sum(dofmap.index_map.size_global * dofmap.index_map_bs for dofmap in dofmaps)


def l2_error(uh, exact, k):
    form = fem.form(inner(uh - exact, uh - exact) * dx(degree=2 * k + 3))
    return COMM.allreduce(fem.assemble_scalar(form)) ** 0.5
