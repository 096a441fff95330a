"""NGSolve's best preconditioners, by name. Each assembles the form and returns its preconditioner.

Cubic tetrahedra have no interior dofs to condense. Also tried, and slower: sparse Cholesky and
UMFPACK on the whole matrix; BDDC with edges in the coarse space, solved directly or by AMG;
additive levels; edge patches; TFQMR and MINRES; full storage of symmetric matrices; ``VectorH1``
for solids.
"""

import ngsolve as ng


class TwoLevels(ng.BaseMatrix):
    """Gauss-Seidel sweeps around an exact solve for the dofs ``coarse``, by default linear."""

    def __init__(self, a, smoother, inverse="sparsecholesky", coarse=None):
        super().__init__()
        V, self.mat, self.smoother = a.space, a.mat, smoother
        if coarse is None:
            coarse = ng.BitArray(V.FreeDofs())
            coarse[V.mesh.nv :] = False  # the basis is hierarchical
        self.coarse = a.mat.Inverse(coarse, inverse=inverse)
        self.residual = a.mat.CreateColVector()

    def Mult(self, b, x):
        x[:] = 0
        self.smoother.Smooth(x, b)
        self.residual.data = b - self.mat * x
        x.data += self.coarse * self.residual
        self.smoother.SmoothBack(x, b)

    def Shape(self):
        return self.mat.shape

    def CreateVector(self, column):
        return self.mat.CreateVector(column)


class LowerTriangular(ng.BaseMatrix):
    """For Stokes: solve for the velocity, then for the pressure with its mass."""

    def __init__(self, velocity, divergence, pressure):
        super().__init__()
        self.velocity, self.B, self.pressure = velocity, divergence, pressure

    def Mult(self, b, x):
        x[0].data = self.velocity * b[0]
        x[1].data = self.pressure * (self.B * x[0] - b[1]).Evaluate()

    def Shape(self):
        return (sum(self.B.shape),) * 2

    def CreateVector(self, _):
        return ng.BlockVector([self.B.CreateRowVector(), self.B.CreateColVector()])


def points(a):
    """Two levels for a form that is already assembled."""
    return TwoLevels(a, a.mat.CreateSmoother(a.space.FreeDofs()))


def patches(a, inverse):
    blocks = a.Assemble().space.CreateSmoothingBlocks(blocktype=["vertexpatch"])
    return TwoLevels(a, a.mat.CreateBlockSmoother(blocks), inverse)


def built_in(a, name):
    preconditioner = ng.Preconditioner(a, name, inverse="sparsecholesky")
    a.Assemble()
    return preconditioner.mat


PRECONDITIONERS = {
    "gauss-seidel": lambda a: a.Assemble().mat.CreateSmoother(a.space.FreeDofs(), GS=True),
    "two-level": lambda a: points(a.Assemble()),
    "patches": lambda a: patches(a, "sparsecholesky"),
    "gmres-patches": lambda a: patches(a, "umfpack"),
    "bddc": lambda a: built_in(a, "bddc"),
    "multigrid": lambda a: built_in(a, "multigrid"),
}
