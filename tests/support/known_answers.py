"""Models for ``converge`` whose answers are known, on the meshes that a user would start from.

Each function returns the first mesh, the model, and the right value of each result.
"""

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem
from scipy import optimize, special
from ufl import div, dot, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import materials
from tests.support.meshes import domains, regions
from tests.support.meshes.domains import COMM
from tests.support.paths import ROOT

NU = 0.3
GEOMETRY = ROOT / "demos" / "geometry"


def part(build, h=None):
    """With the default sizes of ``read_cad``, unless there is an ``h``."""
    return domains.meshed(build, h or 1e22, per_turn=12)


def without(occ, dim, body, *tools):
    occ.cut([(dim, body)], [(dim, tool) for tool in tools])


def sigma(u, plane_stress=False):
    """For Young's modulus 1."""
    lam = NU / (1 - NU**2) if plane_stress else NU / (1 + NU) / (1 - 2 * NU)
    return ufl.sym(grad(u)) / (1 + NU) + lam * div(u) * ufl.Identity(len(u))


def von_mises(u):
    deviator = ufl.dev(sigma(u))
    return ufl.sqrt(1.5 * inner(deviator, deviator))


def space(data, degree, is_vector=False):
    shape = (data.mesh.geometry.dim,) if is_vector else None
    V = fem.functionspace(data.mesh, ("Lagrange", degree, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def solved(a, L, bcs, data):
    problem = pefem.LinearProblem(a, L, bcs=bcs, boundary=data.boundary, petsc_options_prefix="k_")
    return problem.solve()


def no_load(v):
    zero = np.zeros(v.ufl_shape, dtype=default_scalar_type)
    return inner(fem.Constant(v.ufl_function_space().mesh, zero), v) * dx


def on_planes(data, V, **planes):
    """Symmetry conditions."""
    return [
        pefem.dirichletbc(0.0, data.faces(**{axis: at}), V.sub("xyz".index(axis)))
        for axis, places in planes.items()
        for at in np.atleast_1d(places).tolist()
    ]


def at(expr, point, data):
    return pefem.evaluate(expr, [point], data.boundary)[0].real


def kirsch():
    """A quarter of a plate with a hole, under the exact traction of an infinite one."""

    def model(data, degree):
        V, u, v = space(data, degree, True)
        x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
        r2 = dot(x, x)
        airy = (r2 - ufl.ln(r2)) / 4 - (r2 - 2 + 1 / r2) * (x[0] ** 2 - x[1] ** 2) / (4 * r2)
        H = grad(grad(airy))
        traction = dot(ufl.tr(H) * ufl.Identity(2) - H, n)
        L = inner(traction, v) * (data.faces(x="max") | data.faces(y="max")).ds
        uh = solved(inner(sigma(u), grad(v)) * dx, L, on_planes(data, V, x=0, y=0), data)
        return uh, {"peak": pefem.maximum(sigma(uh)[0, 0], data.boundary)}

    data = part(lambda o: without(o, 2, o.addRectangle(0, 0, 0, 6, 6), o.addDisk(0, 0, 0, 1, 1)))
    return data, model, {"peak": 3.0}


def _elliptic_quarter(occ):
    ring = occ.cut([(2, occ.addDisk(0, 0, 0, 3.25, 2.75))], [(2, occ.addDisk(0, 0, 0, 2, 1))])[0]
    return occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 4, 4))])[0]


def nafems_le1():
    """The published 92.7 MPa has three digits. Quintic elements on fine meshes give 92.658."""

    def model(data, degree):
        V, u, v = space(data, degree, True)
        L = inner(10 * ufl.FacetNormal(data.mesh), v) * data.faces(near=(2.3, 1.9)).ds
        uh = solved(inner(sigma(u, True), grad(v)) * dx, L, on_planes(data, V, x=0, y=0), data)
        return uh, {"stress": at(sigma(uh, True)[1, 1], (2, 0), data)}

    return part(lambda occ: _elliptic_quarter(occ) and None), model, {"stress": 92.658}


def nafems_le10():
    """The published value has three digits."""

    def model(data, degree):
        V, u, v = space(data, degree, True)
        L = -inner(ufl.FacetNormal(data.mesh), v) * data.faces(z="max").ds
        bcs = on_planes(data, V, x=0, y=0)
        bcs += [pefem.dirichletbc(0.0, data.faces("outer"), V.sub(i)) for i in (0, 1)]
        ridges = data.ridge_tags.find(data.physical_groups["mid-plane edge"].tag)
        edge = fem.locate_dofs_topological(V.sub(2), 1, ridges)
        bcs.append(fem.dirichletbc(default_scalar_type(0), edge, V.sub(2)))
        uh = solved(inner(sigma(u), grad(v)) * dx, L, bcs, data)
        return uh, {"stress": at(sigma(uh)[1, 1], (2, 0, 0.3), data)}

    return pefem.io.read_cad(GEOMETRY / "le10.geo", COMM), model, {"stress": -5.38}


def thin_shell():
    """A quarter of a tube with R/t = 50 in plane strain, ovalised by the pressure cos 2θ."""
    a, b = 0.98, 1.0

    def model(data, degree):
        V, u, v = space(data, degree, True)
        x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
        L = inner(-(x[0] ** 2 - x[1] ** 2) * n, v) * data.faces(radius=b).ds
        bcs = on_planes(data, V, x=0, y=0, z=[0, 0.5])
        uh = solved(inner(sigma(u), grad(v)) * dx, L, bcs, data)
        hoop = pefem.maximum(sigma(uh)[0, 0] + sigma(uh)[1, 1], data.boundary)
        return uh, {"deflection": at(uh[0], (a, 0, 0.25), data), "hoop": hoop}

    # Michell's solution has the stress function (A r² + B r⁴ + C / r² + D) cos 2θ.
    def radial(r):
        return [-2, 0, -6 / r**4, -4 / r**2]

    def shear(r):
        return [2, 6 * r**2, -6 / r**4, -2 / r**2]

    A, B, C, D = np.linalg.solve([radial(a), radial(b), shear(a), shear(b)], [0, -1, 0, 0])
    kappa = 3 - 4 * NU
    deflection = (1 + NU) * (
        -2 * A * a + (kappa - 3) * B * a**3 + 2 * C / a**3 + (kappa + 1) * D / a
    )
    hoop = max(abs(12 * B * r**2 - 4 * D / r**2) for r in (a, b))

    def build(occ):
        without(occ, 3, *(occ.addCylinder(0, 0, 0, 0, 0, 0.5, r, angle=np.pi / 2) for r in (b, a)))

    data = pefem.symmetrize(part(build).boundary)
    return data, model, {"deflection": deflection, "hoop": hoop}


def void():
    """An eighth of a block with a spherical void, under the exact displacements of Goodier."""

    def model(data, degree):
        V, u, v = space(data, degree, True)
        x = ufl.SpatialCoordinate(data.mesh)
        r, z, e_z, c = ufl.sqrt(dot(x, x)), x[2], ufl.as_vector([0, 0, 1]), 7 - 5 * NU
        # The potentials of Papkovich and Neuber, for a unit tension along z.
        phi = ((6 - 5 * NU) / r + (3 * z**2 - r**2) / r**5) / (2 * c)
        psi = -5 * z / r**3 / (2 * c)
        local = grad(phi) + z * grad(psi) - (3 - 4 * NU) * psi * e_z
        exact = ufl.as_vector([-NU * x[0], -NU * x[1], z]) + (1 + NU) * local
        outer = data.faces(x="max") | data.faces(y="max") | data.faces(z="max")
        bcs = [*on_planes(data, V, x=0, y=0, z=0), pefem.dirichletbc(exact, outer, V)]
        uh = solved(inner(sigma(u), grad(v)) * dx, no_load(v), bcs, data)
        return uh, {"peak": pefem.maximum(sigma(uh)[2, 2], data.boundary)}

    data = part(lambda o: without(o, 3, o.addBox(0, 0, 0, 3, 3, 3), o.addSphere(0, 0, 0, 1)))
    return data, model, {"peak": (27 - 15 * NU) / (14 - 10 * NU)}


def _frequencies(count):
    def model(data, degree):
        V, u, v = space(data, degree)
        values, modes = pefem.EigenProblem(
            inner(grad(u), grad(v)) * dx,
            inner(u, v) * dx,
            bcs=[pefem.dirichletbc(0.0, data.faces(), V)],
            boundary=data.boundary,
            petsc_options_prefix="k_",
        ).solve(count)
        return modes, {"frequencies": np.sqrt(values.real)}

    return model


def _first_zero(order):
    return optimize.brentq(lambda x: special.jv(order, x), order + 1.5, order + 4.5)


def ball_frequencies():
    exact = [_first_zero(n + 0.5) for n in (0, 1, 1, 1, 2)]  # the last multiple value is cut
    return part(domains.build_ball, 0.6), _frequencies(5), {"frequencies": exact}


def slit_drum():
    """The first mode of a drum with a narrow wedge cut out is nearly as singular as at a crack."""
    angle = 1.95 * np.pi

    def build(occ):
        occ.revolve(
            [(1, occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0)))],
            0,
            0,
            0,
            0,
            0,
            1,
            angle,
        )

    exact = [_first_zero(n * np.pi / angle) for n in (1, 2, 3)]
    return part(build), _frequencies(3), {"frequencies": exact}


def _interface_flux(dim):
    """The heat that enters the half x > 0 of a good conductor, in a uniform gradient."""
    contrast = 20.0

    def model(data, degree):
        a, bcs, _ = materials.maxwell(data, degree, contrast)
        v = a.arguments()[0]
        uh = solved(a, no_load(v), bcs, data)
        dS = ufl.Measure("dS", domain=data.mesh, subdomain_data=data.facet_tags)
        n, x = ufl.FacetNormal(data.mesh), ufl.SpatialCoordinate(data.mesh)
        moment = (dot(grad(uh), -n) * x[0])("+") * dS(regions.INTERFACE)
        return uh, {"flux": pefem.integrate(moment, data.boundary).real}

    volume = np.pi * regions.RADIUS**dim * (1 if dim == 2 else 4 / 3)
    data = regions.split(part(regions.build_inclusion(dim), 0.5))
    return data, model, {"flux": volume * contrast * dim / (contrast + dim - 1)}


def interface_flux_2d():
    return _interface_flux(2)


def interface_flux_3d():
    return _interface_flux(3)


def thermal_stress():
    """Heat flows through a thick tube in plane strain, and its cold side is in tension."""

    def model(data, degree):
        W, t, w = space(data, degree)
        sides = [pefem.dirichletbc(T, data.faces(radius=r), W) for r, T in [(1, 1.0), (4, 0.0)]]
        T = solved(inner(grad(t), grad(w)) * dx, no_load(w), sides, data)
        V, u, v = space(data, degree, True)
        thermal = T / (1 - 2 * NU) * ufl.Identity(2)
        bcs = on_planes(data, V, x=0, y=0)
        uh = solved(inner(sigma(u), grad(v)) * dx, inner(thermal, grad(v)) * dx, bcs, data)
        hoop = ufl.tr(sigma(uh) - thermal)  # at the two sides, the radial stress is zero
        inside, outside = (f(hoop, data.boundary) for f in (pefem.minimum, pefem.maximum))
        return [T, uh], {"inside": inside, "outside": outside}

    def build(occ):
        ring = occ.cut([(2, occ.addDisk(0, 0, 0, 4, 4))], [(2, occ.addDisk(0, 0, 0, 1, 1))])[0]
        occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 5, 5))])

    hoop = (1 / np.log(4) - 2 * np.array([16, 1]) / 15) / (2 * (1 - NU))
    return part(build), model, dict(zip(("inside", "outside"), hoop, strict=True))


def ignition():
    """Bratu's problem −Δu = 1.9 exp(u) on the unit disk, near its turning point at 2."""
    load = 1.9

    def model(data, degree):
        V, _, v = space(data, degree)
        uh = fem.Function(V)
        F = (inner(grad(uh), grad(v)) - load * inner(ufl.exp(uh), v)) * dx
        bcs = [pefem.dirichletbc(0.0, data.faces(), V)]
        pefem.NonlinearProblem(
            F, uh, bcs=bcs, boundary=data.boundary, petsc_options_prefix="k_"
        ).solve()
        return uh, {"hottest": pefem.maximum(ufl.real(uh), data.boundary)}

    b = np.roots([load, 2 * load - 8, load]).min()
    return part(domains.build_disk, 0.5), model, {"hottest": 2 * np.log(1 + b)}


def boundary_layer():
    """The flux of −ε²Δu + u = 1 grows with each level too, until the layer is resolved."""
    eps = 0.004

    def model(data, degree):
        V, u, v = space(data, degree)
        a = (eps**2 * inner(grad(u), grad(v)) + inner(u, v)) * dx
        uh = solved(a, inner(1.0, v) * dx, [pefem.dirichletbc(0.0, data.faces(), V)], data)
        flux = -dot(grad(uh), ufl.FacetNormal(data.mesh))
        return uh, {"flux": pefem.maximum(flux, data.boundary, where=data.faces())}

    exact = special.ive(1, 1 / eps) / special.ive(0, 1 / eps) / eps
    return pefem.symmetrize(part(domains.build_disk).boundary), model, {"flux": exact}


def cylinder_in_a_channel():
    """The benchmark DFG 2D-1 of Schäfer and Turek, with Taylor-Hood elements."""

    def model(data, degree):
        parts = [element("P", "triangle", degree, shape=(2,)), element("P", "triangle", degree - 1)]
        W = fem.functionspace(data.mesh, mixed_element(parts))
        w = fem.Function(W)
        (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
        F = inner(0.001 * grad(u) - p * ufl.Identity(2), grad(v)) + inner(grad(u) * u, v)
        y = ufl.SpatialCoordinate(data.mesh)[1]
        inflow = ufl.as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0])
        cylinder = data.faces(hole=True)
        walls = cylinder | data.faces(y="min") | data.faces(y="max")
        bcs = [
            pefem.dirichletbc(0.0, walls, W.sub(0)),
            pefem.dirichletbc(inflow, data.faces(x=0), W.sub(0)),
        ]
        problem = pefem.NonlinearProblem(
            (F - inner(div(u), q)) * dx,
            w,
            bcs=bcs,
            boundary=data.boundary,
            petsc_options_prefix="k_",
        )
        problem.solve()
        drag, lift = -500 * problem.reaction(cylinder).real
        drop = at(p, (0.15, 0.2), data) - at(p, (0.25, 0.2), data)
        return w, {"drag": drag, "lift": lift, "drop": drop}

    data = part(
        lambda o: without(
            o, 2, o.addRectangle(0, 0, 0, 2.2, 0.41), o.addDisk(0.2, 0.2, 0, 0.05, 0.05)
        )
    )
    return data, model, {"drag": 5.57953523384, "lift": 0.010618948146, "drop": 0.11752016697}


PROBLEMS = [
    kirsch,
    nafems_le1,
    nafems_le10,
    thin_shell,
    void,
    ball_frequencies,
    slit_drum,
    interface_flux_2d,
    interface_flux_3d,
    thermal_stress,
    ignition,
    boundary_layer,
    cylinder_in_a_channel,
]


def relative_errors(results, exact):
    found = {n: getattr(value, "value", value) for n, value in results.items()}
    return {n: float(np.abs(np.divide(found[n], exact[n]) - 1).max()) for n in exact}


def studied(problem, rtol, **options):
    """The result of ``converge``, its true errors, and the fewest dofs that would have sufficed.

    Those are the dofs of the smallest run that met the tolerance, as all larger runs did too.
    """
    data, model, exact = problem()
    runs = []

    def watched(data, degree):
        solution, results = model(data, degree)
        functions = solution if isinstance(solution, list) else [solution]
        sizes = {
            id(u.function_space): u.x.index_map.size_global * u.x.block_size for u in functions
        }
        dofs = sum(sizes.values())
        runs.append((dofs, max(relative_errors(results, exact).values())))
        return solution, results

    result = pefem.converge(watched, data, rtol=rtol, **options)
    too_few = max([dofs for dofs, error in runs if error > rtol], default=0)
    enough = min([dofs for dofs, _ in runs if dofs > too_few], default=np.inf)
    return result, relative_errors(result.values, exact), enough
