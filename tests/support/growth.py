"""How much one Crank-Nicolson step of ``M u' + K u = 0`` can amplify. Stable is 1."""

from petsc4py import PETSc

import numpy as np
import scipy.linalg
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import curl, div, dot, dS, ds, dx, grad, inner, jump, sym

import pefem_dolfinx as pefem
from tests.support import families
from tests.support import manufactured as m

WALLS = {
    "heat": ["natural", "Dirichlet"],
    "elasticity": ["natural", "Dirichlet", "slip"],
    "Stokes": ["natural", "Dirichlet", "slip"],
}
FAMILY_WALLS = {
    "Maxwell": ["natural", "Dirichlet"],  # eddy currents, with Nédélec elements
    "second kind": ["natural", "Dirichlet"],  # the same, with Nédélec's second kind
    "grad-div": ["natural", "Dirichlet"],  # with Raviart-Thomas elements
    "mixed heat": ["natural", "Dirichlet"],
    "DG heat": ["natural", "Dirichlet"],
    "transport": ["natural"],
}
_ELEMENTS = {
    "Maxwell": "N1curl",
    "second kind": "N2curl",
    "grad-div": "RT",
    "DG heat": "DG",
    "transport": "DG",
}
STEPS = (0.003, 0.5, 100.0)  # in units of the time that the stiffest dof takes to relax


def space(msh, equation, k):
    cell, shape = msh.basix_cell(), () if equation == "heat" else (msh.geometry.dim,)
    if equation in _ELEMENTS:
        return fem.functionspace(msh, (_ELEMENTS[equation], k))
    e = element("Lagrange", cell, k, shape=shape)
    if equation == "mixed heat":
        e = mixed_element([element("RT", cell, k), element("DG", cell, k - 1)])
    if equation == "Stokes":
        e = mixed_element([e, element("Lagrange", cell, k - 1)])
    return fem.functionspace(msh, e)


def stiffness_form(equation, wall, W, factor):
    """The form, the functions that have mass, and the space that a wall holds, if any."""
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    n, k = ufl.FacetNormal(W.mesh), W.ufl_element().embedded_superdegree
    if equation == "Stokes":
        (u, p), (v, q) = ufl.split(u), ufl.split(v)
        a = factor * inner(2 * sym(grad(u)), grad(v)) - inner(p, div(v)) - inner(div(u), q)
        a -= 1e-7 * inner(p, q)  # which fixes the level of the pressure
        return a * dx, u, v, W.sub(0)
    if equation == "mixed heat":
        (sigma, u), (tau, v) = ufl.split(u), ufl.split(v)
        a = inner(sigma / factor, tau) - inner(u, div(tau)) + inner(div(sigma), v)
        return a * dx, u, v, W.sub(0)
    if equation == "DG heat":
        a = inner(grad(u), grad(v)) * dx + families.penalised(u, v, k)
        if wall == "Dirichlet":
            tested = families.penalty(W.mesh, k) * v - dot(grad(v), n)
            a += (inner(u, tested) - inner(dot(grad(u), n), v)) * ds
        return a, u, v, None
    if equation == "transport":  # at the speed that crosses a cell as fast as heat does
        speed = fastest_rate(W.mesh, k) ** 0.5
        b = m.constant(W.mesh, speed * np.array([0.8, 0.5, 0.3][: len(n)]))
        out = (dot(b, n) + abs(dot(b, n))) / 2
        a = inner(jump(out * u), jump(v)) * dS + inner(out * u, v) * ds - inner(b * u, grad(v)) * dx
        return a, u, v, None
    D = {"Maxwell": curl, "second kind": curl, "grad-div": div}.get(equation, grad)
    return factor * inner(m.stress(u) if equation == "elasticity" else D(u), D(v)) * dx, u, v, W


def pencil(boundary, equation, wall, k, moduli=(1, 1), **options):
    """``K``, whose constrained rows are the conditions, and ``M``, where they are zero.

    ``moduli`` are the factors on the stiffness and on the mass.
    """
    stiffness, density = moduli
    a, u, v, V = stiffness_form(equation, wall, space(boundary.mesh, equation, k), stiffness)
    condition = {"Dirichlet": pefem.dirichletbc, "slip": pefem.slipbc}.get(wall)
    bcs = [condition(0.0, boundary.outer_facets, V)] if condition and V else []
    problem = pefem.EigenProblem(
        a,
        density * inner(u, v) * dx,
        boundary=boundary,
        bcs=bcs,
        petsc_options_prefix="g_",
        **options,
    )
    problem._A._equations.family_check.is_done = False  # so that it warns as a time step does
    problem._A.assemble(rescale=True)
    problem._M.assemble()
    return problem.A.copy(), problem.M.copy()


def spectrum(boundary, equation, wall, k):
    """All finite eigenvalues of ``K`` against ``M`` but those of rigid motions, densely."""
    K, M = (A.convert("dense").getDenseArray().copy() for A in pencil(boundary, equation, wall, k))
    shift = 1e-3 * fastest_rate(boundary.mesh, k)
    inverse = scipy.linalg.eigvals(scipy.linalg.solve(K + shift * M, M))
    values = 1 / inverse[np.abs(inverse) > 1e-9 / shift] - shift
    return values[np.abs(values) > 1e-7 * shift]


def least_rayleigh(values):
    """The least β with which ``s² + β λ s + λ = 0`` has no root in the right half-plane."""
    return (np.abs(values.imag) / np.sqrt(values.real) / np.abs(values)).max()


def factorised(A):
    pc = PETSc.PC().create(A.comm)
    pc.setOperators(A)
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(14, 200)
    pc.setUp()
    return pc


def fastest_rate(msh, k):
    """``max(K_ii / M_ii)`` for heat conduction with plain elements."""
    V = space(msh, "heat", k)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = fem.form([inner(grad(u), grad(v)) * dx, inner(u, v) * dx])
    stiffness, mass = (fem.assemble_matrix(form).to_scipy().diagonal() for form in forms)
    return np.abs(stiffness / mass).max()


def amplification(boundary, equation, wall, k, steps=STEPS, iterations=50, **options):
    """The largest modulus above 1 among the steps' eigenvalues, or else 1. For one rank."""
    (K, M), rate = pencil(boundary, equation, wall, k, **options), fastest_rate(boundary.mesh, k)
    if M.norm() == 0:  # every dof is constrained
        return 1.0
    return max(_of_step(K, M, step / rate, iterations) for step in steps)


CONTRASTS = [(1e3, 1), (1e-3, 1), (1e3, 1e3), (1e-3, 1e-3)]


def with_interfaces(data, equation, wall, k, contrast, **options):
    """The same, if the regions of even tags have other factors on stiffness and mass."""
    even = np.zeros(len(data.cell_tags.values), dtype=bool)
    even[data.cell_tags.indices] = data.cell_tags.values % 2 == 0
    moduli = [fem.Function(fem.functionspace(data.mesh, ("DG", 0))) for _ in contrast]
    for f, factor in zip(moduli, contrast, strict=True):
        f.x.array[:] = np.where(even, factor, 1) / max(factor, 1)
    steps = STEPS if contrast[0] == contrast[1] else (*STEPS, 1e4)  # for the slow material
    return amplification(data.boundary, equation, wall, k, steps, moduli=moduli, **options)


def _of_step(K, M, dt, iterations):
    A = M.copy()
    A.axpy(dt / 2, K)
    pc, (x, b) = factorised(A), A.createVecs()
    used = np.zeros(x.size, dtype=bool)  # pressures have no memory
    _, columns, values = M.getValuesCSR()
    used[columns[values != 0]] = True

    def half_step(old):
        """Implicit Euler over dt / 2. Crank-Nicolson gives twice that, minus the old state."""
        x.array[:] = old
        M.mult(x, b)
        pc.apply(b, x)
        return x.array * used

    noise = np.random.default_rng(0).standard_normal(x.size)
    values, residuals = _arnoldi(lambda u: 2 * half_step(u) - u, half_step(noise), iterations)
    pc.destroy()
    A.destroy()
    # The matrix is not normal, so a Ritz value outside the circle counts once it has settled there.
    return np.abs(values[residuals < 0.1 * (np.abs(values) - 1)]).max(initial=1.0)


def _arnoldi(apply, start, iterations):
    """Ritz values and their residuals: a power iteration that keeps all its iterates."""
    basis = [start / np.linalg.norm(start)]
    H = np.zeros((iterations + 1, iterations), dtype=start.dtype)
    for j in range(iterations):
        w, known = apply(basis[j]), np.array(basis)
        for _ in range(2):
            overlap = known.conj() @ w
            w -= overlap @ known
            H[: j + 1, j] += overlap
        H[j + 1, j] = np.linalg.norm(w)
        if abs(H[j + 1, j]) < 1e-8:  # the iterates span all that moves
            break
        basis.append(w / H[j + 1, j])
    values, vectors = np.linalg.eig(H[: j + 1, : j + 1])
    return values, np.abs(H[j + 1, j] * vectors[-1])
