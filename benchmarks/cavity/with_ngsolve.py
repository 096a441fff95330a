"""The pillbox in NGSolve, on its own curved mesh."""

from functools import cache

import ngsolve as ng
import numpy as np
from netgen import occ
from scipy.sparse.linalg import LinearOperator, eigs

from benchmarks.cavity.search import COUNT, PILLBOX, SHIFT, TOLERANCE

ng.SetNumThreads(1)
ng.ngsglobals.msg_level = 0

SETTINGS = {
    "ngsolve": [{"k": k, "geometry": q} for k in (6, 7, 5, 4, 8, 3) for q in (k, k + 1, k - 1)]
}


@cache
def meshed(h):
    """By default the curvature would keep the mesh finer than ``h``."""
    return occ.OCCGeometry(str(PILLBOX)).GenerateMesh(maxh=h, curvaturesafety=0.5)


def prepare(settings, h):
    mesh = ng.Mesh(meshed(h))
    mesh.Curve(1)
    return mesh


def solve(settings, mesh):
    """The timed part: Arnoldi, which beats Lanczos here, with a factor of the condensed matrix."""
    mesh.Curve(settings["geometry"])
    V = ng.HCurl(mesh, order=settings["k"], type1=True, dirichlet=".*")
    u, v = V.TnT()
    shifted = (ng.curl(u) * ng.curl(v) - SHIFT * u * v) * ng.dx
    a = ng.BilinearForm(shifted, symmetric=True, condense=True).Assemble()
    m = ng.BilinearForm(u * v * ng.dx, symmetric=True).Assemble()
    outer = a.mat.Inverse(V.FreeDofs(True), inverse="sparsecholesky")
    one = ng.IdentityMatrix(V.ndof)
    inverse = (one + a.harmonic_extension) @ outer @ (one + a.harmonic_extension_trans)
    free, x, y = np.flatnonzero(V.FreeDofs()), m.mat.CreateColVector(), m.mat.CreateColVector()
    x[:] = 0

    operator = (inverse + a.inner_solve) @ m.mat

    def times(values):
        x.FV().NumPy()[free] = values
        y.data = operator * x
        return y.FV().NumPy()[free]

    inverted = LinearOperator((len(free), len(free)), times, dtype=float)
    theta = eigs(inverted, COUNT, ncv=COUNT + 20, tol=TOLERANCE, rng=0)[0]
    return V.ndof, SHIFT + 1 / theta
