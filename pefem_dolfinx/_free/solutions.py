"""``set_bc`` on the vector of a solution, rather than on a right-hand side.

In DOLFINx both get the boundary values. Here a right-hand side gets integrals of them, and a
solution gets the boundary dofs with which it meets the conditions.
"""

from enum import Enum, auto

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._assembly.algebra.layout import cell_dofs
from .._assembly.conditions.constraints import Constraints
from .._assembly.terms.measures import Measures
from .._kernels import bridge
from .._support.arrays import Array
from .._support.parallel import anywhere
from .pieces import Piece
from .workspace import Workspace

_MET = 1e-4  # of the values in the boundary cells; a right-hand side misses by their size
_TOLERANCE = 1e-14
_ITERATIONS = 300


class Content(Enum):
    """What a block holds."""

    LOAD = auto()  # a right-hand side
    SOLUTION = auto()
    MET = auto()  # a solution that meets the conditions already, and is left alone


def content_of(piece: Piece, workspace: Workspace, rows: Constraints, target: Array) -> Content:
    """What a block holds that is to get ``Q C u = target``. Collective."""
    ledger, comm, memory = piece.ledger, rows.V.mesh.comm, workspace.memory(rows.V)
    if ledger.lifted is not None:
        return Content.LOAD
    of_a_function = bridge.wraps_an_array(piece.vector)
    if of_a_function and anywhere(comm, _is_in_a_form(piece, workspace)):
        return Content.SOLUTION
    if ledger.assembled is not None:
        return Content.LOAD
    if _meets(piece, rows, target, workspace.measures):
        return Content.MET
    # Zeros suit both. Other values make a right-hand side only after a lifting.
    if not of_a_function or ledger.memory is not None or not anywhere(comm, target):
        return Content.LOAD
    if memory.has_matrix or memory.has_vector:
        raise ValueError(
            "set_bc cannot tell whether this Function holds a solution or a right-hand side. For a "
            "solution, compile a form with it first. For a right-hand side, call apply_lifting on "
            "it, or use a vector from create_vector."
        )
    return Content.SOLUTION


def _is_in_a_form(piece: Piece, workspace: Workspace) -> bool:
    entries = piece.vector.array_r
    functions = (u for memory in workspace.memories() for u in memory.functions())
    return any(np.may_share_memory(entries, u.x.array) for u in functions)


def _meets(piece: Piece, rows: Constraints, target: Array, measures: Measures) -> bool:
    """Whether a block meets the conditions as well as a solver leaves them, and not by zeros."""
    u, comm = piece.as_function(rows.V), rows.V.mesh.comm
    measures.fits.load([u])
    theta = rows.scales(np.ones(rows.dofs.size))
    miss = np.abs(theta * (target + rows.misfit(u, data=False))).max(initial=0.0)
    held = np.any([part.mask for part in rows.parts], axis=0)
    nearby = u.x.array[cell_dofs(rows.V)[rows.dofs.facets.cells[held]]]
    size = np.abs(nearby).max(initial=0.0)
    return comm.allreduce(miss, MPI.MAX) < _MET * comm.allreduce(size, MPI.MAX)


class _Rows:
    """``(I − Q) + θ Q C`` as a PETSc shell, with a θ that makes it nearly the identity."""

    def __init__(self, rows: Constraints, measures: Measures) -> None:
        self._rows, self._measures = rows, measures
        self.theta = rows.scales(np.ones(rows.dofs.size))[: rows.dofs.owned]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product, under the name that PETSc calls."""
        rows, values = self._rows, x.array_r.copy()
        u = Piece(x, slice(0, len(values)), 0).as_function(rows.V)
        self._measures.fits.load([u])
        rows.Q.remove(values)
        y.array_w[:] = values - self.theta * rows.misfit(u, data=False)[: len(values)]


def meet_conditions(piece: Piece, rows: Constraints, target: Array, measures: Measures) -> None:
    """Change the constrained directions of a block ``u`` so that ``Q C u = target``. Collective."""
    shell, comm, size = _Rows(rows, measures), rows.V.mesh.comm, (rows.dofs.owned, None)
    A = PETSc.Mat().createPython((size, size), shell, comm).setUp()
    x, b = A.createVecs()
    x.array[:] = free = piece.read()
    rows.Q.remove(free)
    b.array[:] = free + shell.theta * target[: len(free)]
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(A)
    ksp.getPC().setType("none")
    ksp.setGMRESRestart(_ITERATIONS)
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(_TOLERANCE, _TOLERANCE * x.norm(), np.inf, _ITERATIONS)
    measures.keep = True
    ksp.solve(b, x)
    converged, values = ksp.getConvergedReason() > 0, x.array_r.copy()
    for item in (ksp, x, b, A):
        item.destroy()
    if not converged:
        raise RuntimeError(
            "set_bc found no boundary dofs with which the function meets the conditions. Check "
            "that its values and theirs are finite."
        )
    piece.write(np.where(rows.fixed.mask[: len(values)], target[: len(values)], values))
