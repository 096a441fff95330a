"""Manufactured solutions, error norms and rates.

Boundary data are made wrong off the true boundary, by adding a function ``phi`` that vanishes only
there and by using its gradient as the normal. So only a method that finds that boundary converges.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem import petsc
from scipy.special import jn_zeros
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support.meshes import domains

NATURAL = ["conservative", "pointwise"]
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"pc_type": "mg"}


def sphere_phi(x):
    return dot(x, x) - 1


def hole_phi(x):
    return 1 / 16 - dot(x, x)


def torus_phi(x):
    return (ufl.sqrt(x[0] ** 2 + x[1] ** 2) - 1) ** 2 + x[2] ** 2 - 0.25


def star_phi(x):
    r = ufl.sqrt(dot(x, x))
    return r - 1 - 0.2 * (x[0] ** 3 - 3 * x[0] * x[1] ** 2) / r**3


def normal(phi):
    return grad(phi) / ufl.sqrt(dot(grad(phi), grad(phi)))


def smooth(x):
    return ufl.cos(x[0]) * ufl.cos(x[1]) * (ufl.exp(x[2] / 2) if len(x) == 3 else 1)


def potential_flow(x):
    return -x[0] * (1 + 1 / (16 * dot(x, x)))


def smooth_vector(x):
    parts = [ufl.sin(x[0] + x[1]), ufl.cos(x[0]) * ufl.exp(x[1] / 2), ufl.cos(x[1] - x[len(x) - 1])]
    return ufl.as_vector(parts[: len(x)])


def polynomial(x, k):
    return (0.3 + 0.5 * x[0] - 0.4 * x[1] + (0.45 * x[2] if len(x) == 3 else 0)) ** k + x[1]


def unit_box(msh):
    """The coordinates, moved and scaled to about [-1, 1]. All parts share the compiled forms."""
    gdim = msh.geometry.dim
    low = np.min(msh.comm.allgather(msh.geometry.x.min(0, initial=np.inf)), axis=0)[:gdim]
    high = np.max(msh.comm.allgather(msh.geometry.x.max(0, initial=-np.inf)), axis=0)[:gdim]
    size = constant(msh, np.linalg.norm(high - low) / 2)
    return (ufl.SpatialCoordinate(msh) - constant(msh, (low + high) / 2)) / size, size


def constant(msh, value):
    return fem.Constant(msh, np.array(value, dtype=default_scalar_type))


def mesh_integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def l2_error(uh, exact):
    e = uh - exact
    degree = 2 * uh.ufl_element().embedded_superdegree + 3
    return np.sqrt(abs(mesh_integral(inner(e, e) * dx(degree=degree))))


def errors(uh, exact):
    """The L2 and the H1 error over the mesh."""
    g, l2 = grad(uh - exact), l2_error(uh, exact)
    degree = 2 * uh.ufl_element().embedded_superdegree + 1
    return np.array([l2, np.sqrt(l2**2 + abs(mesh_integral(inner(g, g) * dx(degree=degree))))])


def interpolant(V, exact):
    u = fem.Function(V)
    u.interpolate(fem.Expression(exact, V.element.interpolation_points))
    return u


def largest(values, comm=domains.COMM):
    return comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)


def nodal_error(uh, exact):
    return largest(
        uh.x.array - interpolant(uh.function_space, exact).x.array, uh.function_space.mesh.comm
    )


def largest_diameter(msh):
    tdim = msh.topology.dim
    return largest(msh.h(tdim, np.arange(msh.topology.index_map(tdim).size_local, dtype=np.int32)))


def rates(meshes, found):
    """The fitted orders of each column of errors, against the mean cell size."""
    tdim = meshes[0].topology.dim
    h = [msh.topology.index_map(tdim).size_global ** (-1 / tdim) for msh in meshes]
    return np.polyfit(np.log(h), np.log(found), 1)[0]


def assert_full_order(meshes, found, k):
    l2, h1 = rates(meshes, found)[:2]
    assert l2 >= k + 0.7 and h1 >= k - 0.15, f"rates {l2:.2f}, {h1:.2f}; errors {found}"


def assert_second_order(meshes, found):
    """They miss the L2 rate that :func:`assert_full_order` asks even of quadratic elements."""
    assert rates(meshes, found)[0] < 2.7, f"plain elements converge too fast: {found}"


def problem(a, L, boundary, bcs=(), **options):
    return pefem.LinearProblem(
        a, L, boundary=boundary, bcs=bcs, petsc_options_prefix="t_", **options
    )


def flat(msh):
    """The mesh as its own boundary, which makes our problem classes plain finite elements."""
    tags = domains.mesh.meshtags(msh, msh.topology.dim - 1, domains.exterior(msh), 1)
    return pefem.TrueBoundary(msh, {1: None}, tags)


def strong_bc(value, facets, V):
    """DOLFINx's own condition."""
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(interpolant(V, value), dofs)


def poisson(data, k, condition, *, exact=smooth, phi=sphere_phi, plain=False, options=DIRECT):
    """``-Δu = f`` with Dirichlet data, or ``-Δu + u = f`` with Neumann data. Returns the errors.

    Facets with the tag OUTER are flat, and get DOLFINx's own condition.
    """
    msh = data.mesh
    V = fem.functionspace(msh, ("Lagrange", k))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    u_exact, curved, bcs = exact(x), domains.exterior(msh), []
    if "outer" in data.physical_groups:
        curved = data.facet_tags.find(domains.INNER)
        bcs.append(strong_bc(u_exact, data.facet_tags.find(domains.OUTER), V))
    q = constant(msh, condition in NATURAL)
    a = inner(grad(u), grad(v)) * dx + q * inner(u, v) * dx
    L = inner(q * u_exact - div(grad(u_exact)), v) * dx(degree=2 * k + 1)
    if condition in NATURAL:
        L += inner(dot(grad(u_exact), normal(phi(x))), v) * ds(degree=2 * k + 2)
    elif plain:
        bcs.append(strong_bc(u_exact + phi(x), curved, V))
    else:
        bcs.append(pefem.dirichletbc(u_exact + phi(x), curved, V, enforce=condition))
    if plain:
        uh = petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options_prefix="p_", petsc_options=DIRECT
        ).solve()
    else:
        natural = condition if condition in NATURAL else "conservative"
        uh = problem(a, L, data.boundary, bcs, natural=natural, petsc_options=options).solve()
    return errors(uh, u_exact)


def posed_on_part(boundary, k, condition, exact, *, bcs=None, options=None):
    """``-Δu + u = f`` on a part of any size. Returns the problem and the exact solution."""
    msh = boundary.mesh
    V = fem.functionspace(msh, ("Lagrange", k))
    u, v, (x, size) = ufl.TrialFunction(V), ufl.TestFunction(V), unit_box(msh)
    u_exact = exact(x)
    a = size**2 * inner(grad(u), grad(v)) * dx + inner(u, v) * dx
    L = inner(u_exact - size**2 * div(grad(u_exact)), v) * dx(degree=2 * k + 1)
    L += inner(size**2 * dot(grad(u_exact), ufl.FacetNormal(msh)), v) * ds
    if condition in NATURAL:
        return problem(a, L, boundary, natural=condition, petsc_options=options), u_exact
    whole = [pefem.dirichletbc(u_exact, domains.exterior(msh), V, enforce=condition)]
    return problem(a, L, boundary, bcs(V) if bcs else whole, petsc_options=options), u_exact


def on_part(boundary, k, condition, exact, **settings):
    """The solution of :func:`posed_on_part`, and the exact one."""
    posed, u_exact = posed_on_part(boundary, k, condition, exact, **settings)
    return posed.solve(), u_exact


def patch_error(boundary, k, condition):
    return nodal_error(*on_part(boundary, k, condition, lambda x: polynomial(x, k)))


def against_interpolation(boundary, condition, k=3, **options):
    """The L2 error over that of the interpolant."""
    uh, exact = on_part(boundary, k, condition, lambda x: smooth(2 * x), **options)
    return l2_error(uh, exact) / l2_error(interpolant(uh.function_space, exact), exact)


def in_a_layer(boundary, condition):
    """For a solution that falls by a factor e within 0.04 of the bore, with quartic elements."""
    x = ufl.SpatialCoordinate(boundary.mesh)
    layer = ufl.exp((1 - ufl.sqrt(x[0] ** 2 + x[1] ** 2)) / 0.04)
    uh, exact = on_part(boundary, 4, condition, lambda _: layer)
    best = interpolant(uh.function_space, exact)
    return l2_error(uh, exact) / l2_error(best, exact)


def stress(u, mu=1.0, lam=1.5):
    return 2 * mu * ufl.sym(grad(u)) + lam * div(u) * ufl.Identity(len(u))


def drum(n):
    """The lowest Dirichlet eigenvalues of the unit disk, with their multiplicities."""
    zeros = [jn_zeros(order, 6) for order in range(12) for _ in range(1 + (order > 0))]
    return np.sort(np.concatenate(zeros))[:n] ** 2
