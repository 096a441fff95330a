"""Linear elasticity in NGSolve, at one degree on one mesh. A variant is the name of a solver."""

from itertools import product

import ngsolve as ng
import numpy as np
from ngsolve import Grad, InnerProduct, Sym, Trace, dx
from ngsolve.solvers import CGSolver
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.parts.tasks import MODES, NU, RIGID_MODES, WEIGHT
from benchmarks.workloads.netgen_solvers import TwoLevels

LINEAR_TOLERANCE = 1e-5  # in the energy norm
EIGEN_TOLERANCE = 3e-6  # of an eigenvalue
SPARE_MODES = 2


def degrees_of_dofs(mesh, degree):
    """The polynomial degree of each function of NGSolve's hierarchical basis."""
    linear, quadratic, cubic = (ng.H1(mesh, order=k).ndof for k in (1, 2, 3))
    edges = quadratic - linear
    counts = [edges, cubic - quadratic - edges, mesh.ne]
    found = [np.ones(linear, dtype=int)]
    for dim, count in enumerate(counts, 1):
        sums = [sum(powers) + dim + 1 for powers in product(range(degree), repeat=dim)]
        found.append(np.tile([k for k in sums if k <= degree], count))
    return np.concatenate(found)


def bits(mask):
    return ng.BitArray(mask.tolist())


def von_mises(u):
    strain = Sym(Grad(u))
    deviator = (strain - Trace(strain) / 3 * ng.Id(3)) / (1 + NU)
    return ng.sqrt(1.5 * InnerProduct(deviator, deviator))


class Model:
    """The stiffness matrix in 3 × 3 blocks, of which half are stored, and its solver.

    A *row* is an array with the three components of each dof. A free part's matrix is shifted.
    """

    def __init__(self, mesh, degree, variant, task):
        mesh.Curve(degree)
        self.is_direct = variant == "cholesky"
        self.condense = degree > 3 and task == "stress"
        self.is_free = task == "modes"
        self.shift = self.is_free * 0.01 / (np.ptp(mesh.ngmesh.Coordinates(), axis=0) ** 2).sum()
        options = {"order": degree, "dirichlet": "" if self.is_free else "clamp"}
        if variant.startswith("bddc"):  # it fails on blocks
            options["wb_withedges"] = variant == "bddc-edges"
            self.V = ng.VectorH1(mesh, **options)
        else:
            self.V = ng.H1(mesh, dim=3, **options)
        self.degrees = degrees_of_dofs(mesh, degree)
        du, dv = map(Grad, self.V.TnT())
        energy = InnerProduct(Sym(du), Sym(dv)) + NU / (1 - 2 * NU) * Trace(du) * Trace(dv)
        self.a = ng.BilinearForm(
            (energy / (1 + NU)).Compile() * dx,
            symmetric=True,
            symmetric_storage=not variant.startswith("bddc"),
            condense=self.condense,
        )
        self.pre = self.preconditioner(variant)

    def preconditioner(self, variant):
        free = self.V.FreeDofs(self.condense)
        if variant.startswith("bddc"):
            if self.is_free:
                self.a += self.shift * InnerProduct(*self.V.TnT()) * dx
            bddc = ng.Preconditioner(self.a, "bddc", inverse="sparsecholesky")
            self.a.Assemble()
            return bddc
        matrix = self.a.Assemble().mat
        if self.is_free:  # as a term of the form, the shift would cost more than the stiffness
            mass = self.scalar_mass(True)  # its vector does not keep it alive
            blocks = matrix.AsVector().FV().NumPy().reshape(-1, 9)
            blocks[:, ::4] += self.shift * mass.AsVector().FV().NumPy()[:, None]
        if self.is_direct:
            return matrix.Inverse(free, inverse="sparsecholesky")
        if variant == "patches":
            blocks = self.V.CreateSmoothingBlocks(blocktype=["vertexpatch"], condense=self.condense)
            return TwoLevels(self.a, matrix.CreateBlockSmoother(blocks))
        coarse = free & bits(self.degrees <= (2 if variant.endswith("quadratic") else 1))
        return TwoLevels(self.a, matrix.CreateSmoother(free), coarse=coarse)

    def view(self, vector):
        """Its entries, ``(dofs, 3)``."""
        array = vector.FV().NumPy()
        return array.reshape(-1, 3) if self.V.dim == 3 else array.reshape(3, -1).T

    def embedded(self, lower):
        """The rows of ``lower``, which are functions of the next lower degree, in this space."""
        arrays = np.zeros((len(lower), 3 * len(self.degrees)))
        arrays[:, np.repeat(self.degrees < self.degrees.max(), 3)] = lower
        return arrays

    def solve(self, f, x):
        """Improve ``x``. It overwrites ``f``."""
        a = self.a
        if self.condense:
            f.data += a.harmonic_extension_trans * f
        if self.is_direct:
            x.data = self.pre * f
        else:
            ng.Projector(self.V.FreeDofs(self.condense), True).Project(x)
            size = max(InnerProduct((self.pre * f).Evaluate(), f), InnerProduct(x, f)) ** 0.5
            solver = CGSolver(a.mat, pre=self.pre, atol=LINEAR_TOLERANCE * size, maxiter=5000)
            x.data += solver * (f - a.mat * x).Evaluate()
        if self.condense:
            x.data += a.harmonic_extension * x
            x.data += a.inner_solve * f

    def displacement(self, lower):
        uh = ng.GridFunction(self.V)
        if lower is not None:
            self.view(uh.vec)[:] = self.embedded(lower).reshape(-1, 3)
        self.solve(ng.LinearForm(ng.CF(WEIGHT) * self.V.TestFunction() * dx).Assemble().vec, uh.vec)
        return uh

    def on_rows(self, operator):
        """A function that applies ``operator(x, y)`` to each row of an array."""
        x, y = (self.a.mat.CreateColVector() for _ in range(2))

        def apply(rows):
            result = np.empty_like(rows)
            for row, image in zip(rows, result, strict=True):
                self.view(x)[:] = row.reshape(-1, 3)
                operator(x, y)
                image[:] = self.view(y).ravel()
            return result

        return apply

    def scalar_mass(self, half):
        u, v = ng.H1(self.V.mesh, order=int(self.degrees.max())).TnT()
        return ng.BilinearForm(u * v * dx, symmetric=True, symmetric_storage=half).Assemble().mat

    def mass(self):
        """A function that multiplies rows by the mass matrix, which the components share."""
        matrix = self.scalar_mass(False)
        M = sparse.csr_array(tuple(map(np.array, matrix.CSR())))
        return lambda rows: np.array([(M @ row.reshape(-1, 3)).ravel() for row in rows])

    def rigid_modes(self):
        uh = ng.GridFunction(self.V)
        uh.Set(ng.CF((ng.x, ng.y, ng.z)), dual=True)
        moves = [np.outer(self.degrees == 1, axis) for axis in np.eye(3)]
        turns = [np.cross(axis, self.view(uh.vec)) for axis in np.eye(3)]
        return np.reshape(moves + turns, (RIGID_MODES, -1))

    def modes(self, lower):
        """The lowest eigenvalues, and their eigenfunctions as rows, without the rigid modes."""
        skipped = RIGID_MODES * self.is_free
        size = 3 * len(self.degrees)
        mass = self.mass()
        if self.is_direct:
            inverse, M = (
                LinearOperator((size, size), lambda x, f=f: f(x.reshape(1, -1))[0], dtype=float)
                for f in (self.on_rows(self.solve), mass)
            )
            start = np.random.default_rng(0).random(size)
            values, columns = eigsh(M, skipped + MODES, M, 0, OPinv=inverse, tol=1e-4, v0=start)
            return values[skipped:] - self.shift, columns.T[skipped:]
        pre = self.on_rows(self.pre.Mult)
        stiffness = self.on_rows(self.a.mat.Mult)
        rigid = self.rigid_modes() if self.is_free else np.zeros((0, size))
        momenta = mass(rigid).reshape(-1, size)
        duals = linalg.solve(momenta @ rigid.T, momenta)

        def elastic(rows):
            return rows - rows @ duals.T @ rigid

        if lower is None:
            start = pre(mass(np.random.default_rng(0).normal(size=(MODES + SPARE_MODES, size))))
        else:
            start = self.embedded(lower)
        values, rows = lobpcg(stiffness, mass, lambda rows: elastic(pre(rows)), elastic(start))
        return values - self.shift, rows


def lobpcg(stiffness, mass, pre, start):
    """Unlike NGSolve's LOBPCG, this one tests its pairs, and spends no work on converged ones."""
    count = len(start)
    basis = [start, stiffness(start), mass(start)]  # the vectors as rows, and their images
    for _ in range(1000):
        A, M = (basis[0] @ images.T for images in basis[1:])
        scales = np.diag(M) ** -0.5
        weights, axes = linalg.eigh(M * scales * scales[:, None])
        axes = scales[:, None] * axes[:, weights > 1e-10] / np.sqrt(weights[weights > 1e-10])
        values, vectors = linalg.eigh(axes.T @ A @ axes, subset_by_index=(0, count - 1))
        mix = (axes @ vectors).T
        X = [mix @ rows for rows in basis]
        if len(basis[0]) == count:
            active = np.arange(count)
        residuals = X[1][active] - values[active, None] * X[2][active]
        W = pre(residuals)
        is_open = np.einsum("ij,ij->i", W, residuals) > EIGEN_TOLERANCE * values[active]
        active = active[is_open]
        if not (active < MODES).any():
            return values[:MODES], X[0]
        W = W[is_open]
        steps = [mix[active, count:] @ rows[count:] for rows in basis]
        groups = [X, [W, stiffness(W), mass(W)], *[steps] * (len(basis[0]) > count)]
        basis = [np.vstack(parts) for parts in zip(*groups, strict=True)]
    raise RuntimeError("LOBPCG has not converged.")
