"""The limit load of a thick cylinder under inner pressure: von Mises plasticity in plane strain.

A quarter of the cross-section is meshed, with four segments on each arc. The bore is widened step
by step, and the pressure that it takes is found with the displacement. It levels off at the limit.
"""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, create_matrix, create_vector, set_bc
from dolfinx.io.gmsh import model_to_mesh

comm = MPI.COMM_WORLD
r_inner, r_outer = 1.0, 1.3
E, nu, sigma_0 = 70e3, 0.3, 250.0
mu, lmbda = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
BOTTOM, LEFT, BORE = 1, 2, 3

# The mesh

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ
    centre = occ.addPoint(0, 0, 0)
    on_x = [occ.addPoint(r, 0, 0) for r in (r_inner, r_outer)]
    on_y = [occ.addPoint(0, r, 0) for r in (r_inner, r_outer)]
    bore, outside = (occ.addCircleArc(a, centre, b) for a, b in zip(on_x, on_y, strict=True))
    bottom, left = occ.addLine(*on_x), occ.addLine(*on_y)
    section = occ.addPlaneSurface([occ.addCurveLoop([bottom, outside, -left, -bore])])
    occ.synchronize()
    for curve, segments in {bore: 4, outside: 4, bottom: 4, left: 4}.items():
        gmsh.model.mesh.setTransfiniteCurve(curve, segments + 1)
    gmsh.model.mesh.setTransfiniteSurface(section)
    for tag, curve in {BOTTOM: bottom, LEFT: left, BORE: bore}.items():
        gmsh.model.addPhysicalGroup(1, [curve], tag)
    gmsh.model.addPhysicalGroup(2, [section], 1)
    gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()
msh, facet_tags = data.mesh, data.facet_tags

# The displacement, and the state at the quadrature points. Symmetric tensors are vectors of their
# entries xx, yy, zz and √2 xy.

degree = 6
V = fem.functionspace(msh, ("Lagrange", 3, (2,)))
u, du, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)


def at_quadrature_points(shape):
    element = basix.ufl.quadrature_element(msh.basix_cell(), shape, degree=degree)
    return fem.Function(fem.functionspace(msh, element))


stress, moduli = at_quadrature_points((4,)), at_quadrature_points((4, 4))
plastic_strain, next_plastic_strain = at_quadrature_points((4,)), at_quadrature_points((4,))


def strain(w):
    e = ufl.sym(ufl.grad(w))
    return ufl.as_vector([e[0, 0], e[1, 1], 0, np.sqrt(2) * e[0, 1]])


# The radial return, and its derivative

one = ufl.as_vector([1, 1, 1, 0])
deviator = ufl.Identity(4) - ufl.outer(one, one) / 3
elastic_moduli = lmbda * ufl.outer(one, one) + 2 * mu * ufl.Identity(4)
trial_stress = elastic_moduli * (strain(u) - plastic_strain)
s = deviator * trial_stress
radius = np.sqrt(2 / 3) * sigma_0
size = ufl.sqrt(ufl.dot(s, s))
yields = ufl.gt(size, radius)
excess = ufl.conditional(yields, 1 - radius / size, 0)
flow = ufl.conditional(yields, radius / size**3, 0) * ufl.outer(s, s)
laws = {
    stress: trial_stress - excess * s,
    moduli: elastic_moduli - 2 * mu * (excess * deviator + flow),
    next_plastic_strain: plastic_strain + excess * s / (2 * mu),
}
points = basix.make_quadrature(msh.basix_cell(), degree)[0]
updates = {state: fem.Expression(law, points) for state, law in laws.items()}

# The planes of symmetry, and the forms

bcs = []
for axis, tag in enumerate([LEFT, BOTTOM]):
    dofs = fem.locate_dofs_topological(V.sub(axis), 1, facet_tags.find(tag))
    bcs.append(fem.dirichletbc(default_scalar_type(0), dofs, V.sub(axis)))

dx = ufl.Measure("dx", domain=msh, metadata={"quadrature_degree": degree})
ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
n = ufl.FacetNormal(msh)
tangent = fem.form(ufl.inner(moduli * strain(du), strain(v)) * dx)
inner_force = fem.form(ufl.inner(stress, strain(v)) * dx)
unit_pressure = fem.form(-ufl.inner(n, v) * ds(BORE))


def assemble(b, L):
    """The conditions are homogeneous, so nothing needs lifting."""
    with b.localForm() as local:
        local.set(0)
    assemble_vector(b, L)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    set_bc(b, bcs)


A = create_matrix(tangent)
load, residual, from_load, from_residual = (create_vector(V) for _ in range(4))
assemble(load, unit_pressure)

solver = PETSc.KSP().create(comm)
solver.setOperators(A)
solver.setType(PETSc.KSP.Type.PREONLY)
solver.getPC().setType(PETSc.PC.Type.CHOLESKY)
solver.getPC().setFactorSolverType("mumps")

# Newton's method for the displacement and the pressure. load · u is about the area the bore gains.

area_at_yield = np.pi / 2 * r_inner**2 * sigma_0 / E
pressure, pressures, iterations = 0.0, [], []
for state, update in updates.items():
    state.interpolate(update)
assemble(residual, inner_force)
for area in area_at_yield * np.linspace(0.5, 8, 16):
    iterations.append(0)
    for _ in range(20):
        iterations[-1] += 1
        A.zeroEntries()
        assemble_matrix(A, tangent, bcs=bcs)
        A.assemble()
        solver.solve(load, from_load)
        solver.solve(residual, from_residual)
        u.x.petsc_vec.axpy(-1, from_residual)
        rise = (area - load.dot(u.x.petsc_vec)) / load.dot(from_load)
        u.x.petsc_vec.axpy(rise, from_load)
        u.x.scatter_forward()
        pressure += rise

        for state, update in updates.items():
            state.interpolate(update)
        assemble(residual, inner_force)
        residual.axpy(-pressure, load)
        if residual.norm() < 1e-9 * pressure * load.norm():
            break
    else:
        raise RuntimeError(f"Newton's method failed at the pressure {pressure}.")
    plastic_strain.x.array[:] = next_plastic_strain.x.array
    pressures.append(pressure)

limit_load = pressures[-1]
