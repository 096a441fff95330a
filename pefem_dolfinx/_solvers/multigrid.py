"""p-multigrid: one sweep on the user's space, and algebraic multigrid on its linear functions."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.system import System
from .._extension.fields import fields
from .._kernels.sweep import GaussSeidel
from .._support import simplex
from .._support.arrays import Array
from .joined import InterfaceSweep, Joined, damping
from .options import Options

_COARSE, _TOGETHER = "pefem_coarse_solver", "pefem_copies_together"


class FineSweep(GaussSeidel):
    """The sweep on the user's space.

    On the small levels of GAMG, PETSc's SOR is faster than our sweep, but it has no transpose. A
    transposed cycle passes here first, and has our sweep take over there.

    With interfaces, an :class:`InterfaceSweep` follows.
    """

    _interface: InterfaceSweep | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """See :meth:`GaussSeidel.setUp`."""
        A, W = pc.getOperators()[1], pc.getAttr(_TOGETHER)
        self.take(A, None if W is None else damping(A, W))
        self._interface = None if W is None else InterfaceSweep(A, W)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The sweep, under the name that PETSc calls."""
        super().apply(pc, b, x)
        if self._interface is not None:
            self._interface.correct(b, x)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The transposed sweep, under the name that PETSc calls."""
        coarse = pc.getAttr(_COARSE)
        if coarse is not None and coarse.getPC().getType() == "gamg":
            coarse.setUp()
            gamg = coarse.getPC()
            for level in range(1, gamg.getMGLevels()):
                smoother = gamg.getMGSmoother(level).getPC()
                if smoother.getType() == "sor":
                    smoother.setType("python")
                    smoother.setPythonContext(GaussSeidel())
        if self._interface is None:
            super().applyTranspose(pc, b, x)
            return
        guess, residual = self._interface.transposed(b)
        super().applyTranspose(pc, residual, x)
        x.axpy(1.0, guess)
        guess.destroy()
        residual.destroy()


def options(V: fem.FunctionSpace, given: Options) -> dict[str, object]:
    """PETSc's options for the two levels."""
    levels: dict[str, object] = {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "python",
        "mg_levels_pc_python_type": f"{__name__}.FineSweep",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "gamg",
    }
    if V.value_shape:  # small aggregates cannot carry all rigid-body modes, and would break SOR
        return levels
    levels |= {  # the coarse problem is small, so it is worth solving well
        "mg_coarse_mg_levels_ksp_type": "richardson",
        "mg_coarse_mg_levels_ksp_max_it": 2,
        "mg_coarse_mg_levels_pc_type": "sor",
    }
    if given.chosen("mg_levels_pc_type") is not None:  # FineSweep is not there to replace SOR
        levels["mg_coarse_mg_levels_pc_type"] = "python"
        levels["mg_coarse_mg_levels_pc_python_type"] = f"{GaussSeidel.__module__}.GaussSeidel"
    return levels


def applies(system: System) -> bool:
    """Whether the unknown is one continuous Lagrange field."""
    found = fields(system.spaces[0].ufl_element())
    return (
        not system.layout.blocked
        and not system.spaces[0].ufl_element().is_mixed
        and found[0].element.family.name == "P"
        and found[0].facet_nodes.size > 0
    )


def of_system(pc: PETSc.PC, system: System) -> "Multigrid":
    """The multigrid for a system to which it :func:`applies`. Collective."""
    Q = system.turning_projector() if system.turns else None
    (rows,) = system.rows
    joined = Joined(rows) if rows.copies else None
    return Multigrid(pc, rows.V, joined.dropped if joined else rows.Q.replaced, Q, joined)


class Multigrid:
    """Two levels of PETSc's ``PCMG``. All methods are collective.

    Args:
        pc: The preconditioner to set up.
        V: The space.
        dropped: The dofs, ghosts included, whose rows are conditions. Only the sweep corrects
            them.
        Q: The projector of the turning conditions, whose directions are dropped too.
        joined: With interfaces, the copies of the dofs. They share their coarse unknowns.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        V: fem.FunctionSpace,
        dropped: Array,
        Q: PETSc.Mat | None = None,
        joined: Joined | None = None,
    ) -> None:
        vertex_map = V.mesh.topology.index_map(0)
        self._together = joined.together() if joined else None
        numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
        kept = np.ones(vertex_map.size_local, dtype=bool)
        if joined is not None:
            numbers, kept = joined.vertices()
        self._P, at_vertex = _prolongation(V, dropped, numbers, int(kept.sum()))
        if Q is not None:
            normal = Q.matMult(self._P)
            between = normal.createVecLeft()
            between.array[:] = ~np.repeat(at_vertex, V.dofmap.index_map_bs)
            normal.diagonalScale(between)
            self._P.axpy(-1.0, normal)
        self._modes = _rigid_body_modes(V, self._P, kept)
        self._coarse: PETSc.Mat | None = None
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._P)
        pc.setMGRestriction(1, self._P)  # or PETSc would keep that of earlier conditions

    def update(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        """Form the Galerkin operator for a new matrix."""
        coarse = A.ptap(self._P)
        if self._modes is not None:
            coarse.setNearNullSpace(self._modes)
        solver = pc.getMGCoarseSolve()
        if self._coarse is not None:
            solver.reset()
            self._coarse.destroy()
        self._coarse = coarse
        solver.setOperators(coarse)
        pc.getMGSmoother(1).setOperators(A)
        pc.getMGSmoother(1).getPC().setAttr(_COARSE, solver)
        pc.getMGSmoother(1).getPC().setAttr(_TOGETHER, self._together)


def _prolongation(
    V: fem.FunctionSpace, dropped: Array, numbers: Array, count: int
) -> tuple[PETSc.Mat, Array]:
    """Interpolation from the vertices: a dof's row holds its barycentric coordinates.

    A dropped dof takes no part, except that each vertex keeps its own dof. So the columns are
    independent, even in a thin part whose vertices are all on the boundary.

    Args:
        V: The space.
        dropped: See :class:`Multigrid`.
        numbers: The coarse node of each vertex.
        count: How many of those this rank owns.

    Returns:
        The matrix, and which owned nodes are vertices.
    """
    topology, bs, dofmap = V.mesh.topology, V.dofmap.index_map_bs, V.dofmap.list
    owned = V.dofmap.index_map.size_local
    weights = simplex.barycentric(V.element.interpolation_points)
    place = np.empty(owned + V.dofmap.index_map.num_ghosts, dtype=np.int64)
    place[dofmap.ravel()] = np.arange(dofmap.size)
    cell, node = np.divmod(place[:owned], dofmap.shape[1])
    vertices = topology.connectivity(topology.dim, 0).array.reshape(len(dofmap), topology.dim + 1)
    columns = numbers[vertices[cell]][:, None] * bs + np.arange(bs)[:, None]
    free, at_vertex = ~dropped.reshape(-1, bs), weights.max(1)[node] > 1 - 1e-12
    keep = (weights > 1e-12)[node, None] & (free[:owned, :, None] | at_vertex[:, None, None])
    values = np.broadcast_to(weights[node, None], keep.shape)[keep]
    starts = np.concatenate([[0], np.cumsum(keep.sum(2))])
    csr = starts.astype(PETSc.IntType), columns[keep].astype(PETSc.IntType), values
    sizes = (owned * bs, None), (count * bs, None)
    return PETSc.Mat().createAIJ(sizes, bs, csr=csr, comm=V.mesh.comm), at_vertex


def _rigid_body_modes(V: fem.FunctionSpace, P: PETSc.Mat, kept: Array) -> PETSc.NullSpace | None:
    """Translations and rotations at the kept vertices, for a space of displacements."""
    msh, gdim = V.mesh, V.mesh.geometry.dim
    if V.value_shape != (gdim,):
        return None
    vertex_map = msh.topology.index_map(0)
    x = np.empty((vertex_map.size_local + vertex_map.num_ghosts, gdim))
    nodes = msh.geometry.dofmaps[0][:, : gdim + 1].ravel()
    x[msh.topology.connectivity(gdim, 0).array] = msh.geometry.x[nodes, :gdim]
    coordinates = P.createVecRight()
    coordinates.array[:] = x[: vertex_map.size_local][kept].ravel()
    return PETSc.NullSpace().createRigidBody(coordinates)
