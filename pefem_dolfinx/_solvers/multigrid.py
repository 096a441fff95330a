"""p-multigrid: one sweep on the user's space, and algebraic multigrid on its linear functions."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.system import System
from .._extension.fields import fields
from .._support import simplex
from .._support.arrays import Array

OPTIONS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
}


def applies(system: System) -> bool:
    """Whether the unknown is one continuous Lagrange field."""
    found = fields(system.spaces[0].ufl_element())
    return (
        not system.layout.blocked
        and not system.spaces[0].ufl_element().is_mixed
        and found[0].element.family.name == "P"
        and found[0].facet_nodes.size > 0
    )


class Multigrid:
    """Two levels of PETSc's ``PCMG``. All methods are collective.

    Args:
        pc: The preconditioner to set up.
        V: The space.
        dropped: The dofs whose rows are conditions. The sweep alone corrects them.
        Q: The projector on the normals of slip nodes, which are dropped too.
    """

    def __init__(
        self, pc: PETSc.PC, V: fem.FunctionSpace, dropped: Array, Q: PETSc.Mat | None = None
    ) -> None:
        self._P = _prolongation(V, dropped)
        if Q is not None:
            self._P.axpy(-1.0, Q.matMult(self._P))
        self._modes = _rigid_body_modes(V, self._P)
        self._coarse: PETSc.Mat | None = None
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._P)

    def update(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        """Form the Galerkin operator for a new matrix."""
        coarse = A.ptap(self._P)
        # A vertex whose cells lie wholly on the boundary has no coarse function.
        diagonal = coarse.getDiagonal()
        empty = diagonal.array == 0
        if A.comm.tompi4py().allreduce(empty.sum()):
            diagonal.array[empty] = diagonal.norm(PETSc.NormType.INFINITY)
            coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            coarse.setDiagonal(diagonal)
        if self._modes is not None:
            coarse.setNearNullSpace(self._modes)
        solver = pc.getMGCoarseSolve()
        if self._coarse is not None:
            solver.reset()
            self._coarse.destroy()
        self._coarse = coarse
        solver.setOperators(coarse)
        pc.getMGSmoother(1).setOperators(A)


def _prolongation(V: fem.FunctionSpace, dropped: Array) -> PETSc.Mat:
    """Interpolation from the vertices: a dof's row holds its barycentric coordinates."""
    topology, bs, dofmap = V.mesh.topology, V.dofmap.index_map_bs, V.dofmap.list
    vertex_map, owned = topology.index_map(0), V.dofmap.index_map.size_local
    weights = simplex.barycentric(V.element.interpolation_points)
    place = np.empty(owned + V.dofmap.index_map.num_ghosts, dtype=np.int64)
    place[dofmap.ravel()] = np.arange(dofmap.size)
    cell, node = np.divmod(place[:owned], dofmap.shape[1])
    numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
    vertices = topology.connectivity(topology.dim, 0).array.reshape(len(dofmap), topology.dim + 1)
    columns = numbers[vertices[cell]][:, None] * bs + np.arange(bs)[:, None]
    keep = (weights > 1e-12)[node, None] & ~dropped[: owned * bs].reshape(owned, bs, 1)
    values = np.broadcast_to(weights[node, None], keep.shape)[keep]
    starts = np.concatenate([[0], np.cumsum(keep.sum(2))])
    csr = starts.astype(PETSc.IntType), columns[keep].astype(PETSc.IntType), values
    sizes = (owned * bs, None), (vertex_map.size_local * bs, None)
    return PETSc.Mat().createAIJ(sizes, bs, csr=csr, comm=V.mesh.comm)


def _rigid_body_modes(V: fem.FunctionSpace, P: PETSc.Mat) -> PETSc.NullSpace | None:
    """Translations and rotations at the vertices, for a space of displacements."""
    msh, gdim = V.mesh, V.mesh.geometry.dim
    if V.value_shape != (gdim,):
        return None
    vertex_map = msh.topology.index_map(0)
    x = np.empty((vertex_map.size_local + vertex_map.num_ghosts, gdim))
    nodes = msh.geometry.dofmaps[0][:, : gdim + 1].ravel()
    x[msh.topology.connectivity(gdim, 0).array] = msh.geometry.x[nodes, :gdim]
    coordinates = P.createVecRight()
    coordinates.array[:] = x[: vertex_map.size_local].ravel()
    return PETSc.NullSpace().createRigidBody(coordinates)
