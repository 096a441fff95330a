"""Two concentric bodies with a joint that is not welded, and their exact solutions."""

from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, dx, grad, inner, jump

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.meshes import domains, regions
from tests.support.meshes.assemblies import glued


@cache
def uncut(dim, h):
    """A core of radius 1/2 in a disk of radius 1, or in the octant of a ball."""

    def build(occ):
        for radius in (0.5, 1.0):
            if dim == 2:
                occ.addDisk(0, 0, 0, radius, radius)
            else:
                occ.addSphere(0, 0, 0, radius, angle1=0, angle3=np.pi / 2)
        glued(occ)

    return domains.meshed(build, h)


@cache
def bodies(dim, h, form="default"):
    """With the form "plain", the mesh is cut, but all its faces are taken to be flat."""
    data = uncut(dim, h)
    if form == "plain":
        return regions.plainly_cut(data)
    data = pefem.split_regions(data.boundary, data.cell_tags)
    return pefem.symmetrize(data.boundary) if form == "symmetric" else data


def core_of(data):
    """A function that is one in the core and zero outside."""
    core = min(
        data.regions().tags,
        key=lambda t: pefem.integrate(1 * data.regions(t).dx, data.boundary).real,
    )
    return data.coefficient({core: 1.0}, default=0.0)


def outside(data):
    return domains.facets_where(data.mesh, lambda x: np.linalg.norm(x, axis=0) > 0.9)


def error(uh, exact):
    e = uh - exact
    degree = 2 * uh.ufl_element().embedded_superdegree + 2
    return np.sqrt(abs(manufactured.mesh_integral(inner(e, e) * dx(degree=degree))))


def contact_resistance(data, k, **options):
    """Heat flows along x through a core with κ = 5, behind a contact conductance of 3.

    Returns the problem and its solution, which is ``A x`` inside and ``(1 + B / r^d) x`` outside.
    """
    dim = data.mesh.topology.dim
    V = fem.functionspace(data.mesh, ("Lagrange", k))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    # The flux is continuous, and equals the conductance times the jump.
    A, b = np.linalg.solve([[5, dim - 1], [5 + 3 * 0.5, -3 * 0.5]], [1, 3 * 0.5])
    core = core_of(data)
    r2 = core + (1 - core) * dot(x, x)
    exact = (core * A + (1 - core) * (1 + b * (0.25 / r2) ** (dim / 2))) * x[0]
    joint = data.between()
    a = (1 + 4 * core) * inner(grad(u), grad(v)) * dx + 3 * inner(jump(u), jump(v)) * joint.dS
    bcs = [pefem.unbonded(joint, V), pefem.dirichletbc(exact, outside(data), V)]
    if dim == 3:
        bcs.append(
            pefem.dirichletbc(0.0, domains.facets_where(data.mesh, lambda x: abs(x[0]) < 1e-9), V)
        )
    return manufactured.problem(
        a, inner(fem.Function(V), v) * dx, data.boundary, bcs, **options
    ), exact


def shrink_fit(data, k, how, **options):
    """A core that is 1 % too large, in a free ring or shell of half its stiffness (Lamé).

    With ``how="sliding"``, the oversize is a strain. With ``"spring"``, it is the gap of a layer of
    springs. In 2D the bodies also turn against each other, which a welded joint would resist.
    """
    msh = data.mesh
    dim = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", k, (dim,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    strain, compliance = (0.01, 0.0) if how == "sliding" else (0.0, 0.02)
    # u = A x in the core, and (B + C / r^d) x outside. Its radial stress is K B − S C / r^d.
    K, S, q = 2 + 1.5 * dim, 2.0 * (dim - 1), 2.0**dim
    rows = [[0, K, -S], [2 * K, -K, S * q], [0.5 + 2 * K * compliance, -0.5, -0.5 * q]]
    A, B, C = np.linalg.solve(rows, [0, 2 * K * strain, 0.5 * (strain - 0.01)])
    core = core_of(data)
    r2 = core + (1 - core) * dot(x, x)
    exact = (core * A + (1 - core) * (B + C / r2 ** (dim / 2))) * x
    if dim == 2:
        exact += 0.01 * core * ufl.perp(x)
    joint = data.between()
    a = (1 + core) * inner(manufactured.stress(u), grad(v)) * dx + inner(u, v) * dx
    L = (inner(2 * core * K * strain, ufl.div(v)) + inner(exact, v)) * dx(degree=2 * k + 2)
    if how == "spring":
        n = ufl.FacetNormal(msh)
        a += inner(jump(u, n), jump(v, n)) / compliance * joint.dS
        L -= inner(0.005, jump(v, n)) / compliance * joint.dS
    bcs = [pefem.unbonded(joint, V, sliding=how == "sliding")]
    if dim == 3:
        flat = [domains.facets_where(msh, lambda x, i=i: abs(x[i]) < 1e-9) for i in range(3)]
        bcs += [
            pefem.dirichletbc(0.0, flat[0], V.sub(0)),
            pefem.slipbc(0.0, np.union1d(*flat[1:]), V),
        ]
    return manufactured.problem(a, L, data.boundary, bcs, **options), exact
