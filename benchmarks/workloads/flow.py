"""DFG 2D-3 by the splitting scheme of ``demo_vortex_street``, for straight and curved meshes."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

from benchmarks.harness.dolfinx_tools import count_dofs, l2_error
from benchmarks.workloads.data import K

DT, VISCOSITY = 0.002, 0.001
LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, (0.2, 0.2, 0), 0.05
SIDES = {
    "inlet": lambda x: np.isclose(x[0], 0),
    "outlet": lambda x: np.isclose(x[0], LENGTH),
    "walls": lambda x: np.isclose(x[1], 0) | np.isclose(x[1], HEIGHT),
    "cylinder": lambda x: np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1]) < 1.1 * RADIUS,
}


class Flow:
    """The fields, and the conditions on the flat sides. The cylinder is left to the contestant."""

    def __init__(self, msh):
        self.V = V = fem.functionspace(msh, ("Lagrange", K, (2,)))
        self.Q = Q = fem.functionspace(msh, ("Lagrange", K - 1))
        self.u, self.u_old, self.u_star, self.inflow = (fem.Function(V) for _ in range(4))
        self.p, self.phi = fem.Function(Q), fem.Function(Q)
        self.facets = {
            side: mesh.locate_entities_boundary(msh, 1, on) for side, on in SIDES.items()
        }
        self.inflow.interpolate(lambda x: [6 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[1]])
        self.fastest, self.t = self.inflow.x.array.copy(), 0.0
        self.velocity_bcs = [
            fem.dirichletbc(self.inflow, self.dofs(V, "inlet")),
            fem.dirichletbc(np.zeros(2), self.dofs(V, "walls"), V),
        ]
        self.pressure_bcs = [fem.dirichletbc(0.0, self.dofs(Q, "outlet"), Q)]

    def dofs(self, space, side):
        return fem.locate_dofs_topological(space, 1, self.facets[side])

    def stages(self):
        """``a``, ``L`` and the unknown of the momentum, the pressure and the projection.

        The degrees of quadrature are those that are exact on straight cells.
        """
        u, p = map(ufl.TrialFunction, (self.V, self.Q))
        v, q = map(ufl.TestFunction, (self.V, self.Q))
        convective, mass, stiffness = (dx(degree=n) for n in (3 * K - 1, 2 * K, 2 * K - 2))
        mean, advection = (u + self.u) / 2, 1.5 * self.u - 0.5 * self.u_old
        F = inner((u - self.u) / DT + grad(mean) * advection, v) * convective
        F += (VISCOSITY * inner(grad(mean), grad(v)) - self.p * div(v)) * stiffness
        return [
            (*ufl.system(F), self.u_star),
            (inner(grad(p), grad(q)) * stiffness, -div(self.u_star) / DT * q * stiffness, self.phi),
            (inner(u, v) * mass, inner(self.u_star - DT * grad(self.phi), v) * mass, self.u),
        ]

    def step(self, momentum, pressure, projection):
        """Take a step with a solving function for each stage, and give the first's iterations."""
        self.t += DT
        self.inflow.x.array[:] = np.sin(np.pi * self.t / 8) * self.fastest
        iterations = momentum()
        pressure()
        self.p.x.array[:] += self.phi.x.array
        self.u_old.x.array[:] = self.u.x.array
        projection()
        return iterations

    def figures(self):
        """The dofs and, for want of an error, the velocity's norm."""
        return count_dofs(self.u, self.p), l2_error(self.u, ufl.zero(2), K)
