"""Taylor-Hood flow problems with exact solutions, in several systems of units."""

from dataclasses import dataclass

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from pefem_dolfinx._solvers.saddle.preconditioner import BlockTriangular
from tests.support import iterating
from tests.support import manufactured as m
from tests.support.meshes import domains

DEGREE = {2: 3, 3: 2}  # of the velocity, by dimension


@dataclass(frozen=True)
class Units:
    viscosity: float
    length: float
    speed: float
    continuity: float = 1.0  # a factor on that equation

    @property
    def pressure(self):
        return self.viscosity * self.speed / self.length


UNITS = {
    "one": Units(1, 1, 1),
    "mantle": Units(1e21, 1e6, 1e-9),
    "cell": Units(1e-3, 1e-6, 1e-5),
    "thin": Units(1e-20, 1e3, 1e5),
    "weighted": Units(1e9, 1, 1, 1e20),
    "water": Units(1e-6, 1e-3, 1e2),
}


def spaces(msh, k, kind):
    """The velocity and pressure spaces, their trial functions, and their test functions."""
    cell, dim = msh.basix_cell(), msh.geometry.dim
    elements = basix.ufl.element("P", cell, k, shape=(dim,)), basix.ufl.element("P", cell, k - 1)
    if kind == "mixed":
        W = fem.functionspace(msh, basix.ufl.mixed_element(list(elements)))
        parts = W.sub(0), W.sub(1)
    else:
        parts = [fem.functionspace(msh, element) for element in elements]
        W = ufl.MixedFunctionSpace(*parts)
    return parts, ufl.TrialFunctions(W), ufl.TestFunctions(W)


def fields(solution):
    return solution if isinstance(solution, list) else solution.split()


def pressure_null_space(problem):
    w = problem.u
    constant = problem.x.duplicate()
    if isinstance(w, list):
        w[0].x.array[:], w[1].x.array[:] = 0, 1
    else:
        w.sub(1).interpolate(lambda x: np.ones(x.shape[1]))
    m.petsc.assign(w, constant)
    constant.normalize()
    return PETSc.NullSpace().create(vectors=[constant], comm=problem.A.comm)


class Flow:
    """A smooth solution on a disk or a ball. All numbers are constants, so cases share their forms.

    Args:
        wall: The condition where ``x > 0``. The velocity is given on the other half.
        inertia: The mass term, over the viscous one.
        compliance: The shear modulus over Lamé's first parameter.
        reynolds: With this, the equations are those of Navier and Stokes.
        level: What fixes the pressure of an enclosed flow: "attached", "multiplier" or nothing.
    """

    def __init__(
        self,
        units="one",
        kind="mixed",
        *,
        dim=2,
        h=0.25,
        wall="no slip",
        inertia=0,
        compliance=0,
        reynolds=None,
        level=None,
        **options,
    ):
        self.units = units = UNITS[units]
        boundary = iterating.round_domain(dim, h, units.length)
        self.boundary, msh = boundary, boundary.mesh
        (V, Q), (u, p), (v, q) = spaces(msh, DEGREE[dim], kind)
        if reynolds is not None and kind == "mixed":
            w = fem.Function(ufl.algorithms.extract_arguments(q)[0].ufl_function_space())
            u, p = ufl.split(w)
        elif reynolds is not None:
            w = u, p = [fem.Function(V), fem.Function(Q)]

        self.mu, length = m.constant(msh, units.viscosity), m.constant(msh, units.length)
        self.speed, weight = m.constant(msh, units.speed), m.constant(msh, units.continuity)
        sigma = m.constant(msh, inertia * units.viscosity / units.length**2)
        c = m.constant(msh, compliance / units.viscosity)
        x = ufl.SpatialCoordinate(msh) / length
        self.u_e = u_e = self.speed * ufl.as_vector(
            [ufl.sin(2 * x[i] + 1) for i in (*range(1, dim), 0)]
        )
        self.p_e = p_e = m.constant(msh, units.pressure) * ufl.sin(x[0] + 2 * x[1])

        def stress(u, p):
            return 2 * self.mu * ufl.sym(grad(u)) - p * ufl.Identity(dim)

        a = inner(stress(u, p), grad(v)) * dx - weight * inner(div(u), q) * dx
        if inertia:
            a += sigma * inner(u, v) * dx
        if compliance:
            a -= weight * c * inner(p, q) * dx
        force = sigma * u_e - div(stress(u_e, p_e))
        L = (inner(force, v) - weight * c * inner(p_e, q)) * dx(degree=6)
        L += inner(stress(u_e, p_e) * ufl.FacetNormal(msh), v) * ds(degree=6)

        constrained = domains.facets_where(msh, lambda x: (wall == "no slip") | (x[0] < 0))
        bcs = [pefem.dirichletbc(u_e, constrained, V)]
        if wall == "slip":
            bcs.append(pefem.slipbc(dot(u_e, x), domains.facets_where(msh, lambda x: x[0] >= 0), V))
        self.floats = wall != "outflow" and not compliance
        options |= {"boundary": boundary, "bcs": bcs, "petsc_options_prefix": "flow_"}
        split = (lambda form: form) if kind == "mixed" else ufl.extract_blocks
        if kind != "mixed":
            options["kind"] = kind

        if reynolds is not None:
            self.density = m.constant(msh, reynolds * units.viscosity / units.speed / units.length)
            a += self.density * inner(grad(u) * u - grad(u_e) * u_e, v) * dx(degree=6)
            self.problem = pefem.NonlinearProblem(split(a - L), w, **options)
        elif level == "multiplier":
            R = fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell()))
            column = inner(ufl.TrialFunction(R), ufl.TestFunction(Q)) * dx
            row = inner(ufl.TrialFunction(Q), ufl.TestFunction(R)) * dx
            first, second = split(a)
            a = [[*first, None], [*second, column], [None, row, None]]
            self.problem = pefem.LinearProblem(a, [*split(L), None], **options)
        else:
            self.problem = pefem.LinearProblem(split(a), split(L), **options)
        if level == "attached":
            self.problem.A.setNullSpace(pressure_null_space(self.problem))
        self.ksp = self.problem.solver if reynolds is None else self.problem.solver.getKSP()

    def errors(self):
        """Solve. Returns the relative L2 errors of the velocity and the pressure."""
        solution, msh = self.problem.solve(), self.boundary.mesh
        u, p = fields(solution)[:2]
        volume = m.mesh_integral(m.constant(msh, 1) * dx).real
        offset = m.mesh_integral((p - self.p_e) * dx(degree=6)) / volume if self.floats else 0
        found = m.l2_error(u, self.u_e), m.l2_error(p, self.p_e + m.constant(msh, offset))
        return np.array(found) / [self.units.speed, self.units.pressure] / np.sqrt(volume)

    def has_blocks(self):
        pc = self.ksp.getPC()
        return pc.getType() == "python" and isinstance(pc.getPythonContext(), BlockTriangular)
