"""``set_bc`` on the vector of a solution, rather than on a right-hand side.

In DOLFINx, both kinds of vector get the boundary values. Here a right-hand side gets integrals of
those values, and a solution gets the boundary dofs with which it satisfies the conditions.
"""

from enum import Enum, auto
from typing import NoReturn

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._assembly.algebra.pieces import Piece
from ..._assembly.conditions.constraints import Constraints
from ..._assembly.terms.measures import Measures
from ..._kernels import bridge
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..state.ledger import ledger_of
from ..state.workspace import Workspace

# A block satisfies the conditions if its misfit is below this fraction of its values in the
# boundary cells. The misfit of a right-hand side is about as large as those values.
_MET = 1e-4
_TOLERANCE = 1e-14
_ITERATIONS = 300


class Content(Enum):
    """What a block of a vector contains."""

    LOAD = auto()  # a right-hand side
    SOLUTION = auto()
    EITHER = auto()  # it already satisfies conditions whose values are zero, so it needs no change


def content_of(piece: Piece, workspace: Workspace, rows: Constraints, target: Array) -> Content:
    """Decide whether a block is a solution or a right-hand side. Collective.

    The conditions are ``Q C u = target``. Raises ``ValueError`` if the block could be either.
    """
    ledger = ledger_of(piece)
    comm = rows.V.mesh.comm
    memory = workspace.memory(rows.V)
    if ledger.lifted is not None:
        return Content.LOAD
    of_a_function = bridge.wraps_an_array(piece.vector)
    in_a_form = of_a_function and anywhere(comm, _is_in_a_form(piece, workspace))
    if ledger.assembled is not None:
        return _refuse() if in_a_form else Content.LOAD
    if in_a_form:
        return Content.SOLUTION
    if _meets(piece, rows, target, workspace.measures):
        return Content.SOLUTION if anywhere(comm, target) else Content.EITHER
    if not of_a_function or ledger.memory is not None:
        return Content.LOAD
    return _refuse() if memory.roles.is_settled else Content.SOLUTION


def _refuse() -> NoReturn:
    raise ValueError(
        "set_bc cannot tell whether this Function is a solution or a right-hand side. For a "
        "solution, first compile a linear or bilinear form with it, and assemble nothing into it. "
        "For a right-hand side, call apply_lifting on it, or use a vector from create_vector."
    )


def _is_in_a_form(piece: Piece, workspace: Workspace) -> bool:
    """Return whether the block shares its memory with a coefficient of a compiled form."""
    entries = piece.vector.array_r
    functions = (u for memory in workspace.memories() for u in memory.functions())
    return any(np.may_share_memory(entries, u.x.array) for u in functions)


def _meets(piece: Piece, rows: Constraints, target: Array, measures: Measures) -> bool:
    """Return whether a block satisfies the conditions about as well as a solver's result would.

    Fields may differ in size, so each part of a condition is compared with its own components.
    """
    V = rows.V
    u = piece.as_function(rows.V)
    measures.load([u])
    miss = rows.scales(np.ones(rows.dofs.size)) * target - _unit_rows(rows, u)
    places = [(part.components, part.mask) for part in rows.parts]
    if rows.duplicates is not None:
        places += [
            (tuple(field.slots), measures.facets.side != 0) for field in rows.duplicates.fields
        ]
    largest = np.zeros((len(places), 2))  # the misfit, and the value in the boundary cells
    for i, (components, mask) in enumerate(places):
        for component in components:
            on_facets = miss[rows.dofs.on(component, mask)]
            in_cells = u.x.array[rows.dofs.in_cells(component, mask)]
            found = [np.abs(values).max(initial=0.0) for values in (on_facets, in_cells)]
            largest[i] = np.maximum(largest[i], found)
    V.mesh.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    fixed_miss = np.abs(miss[rows.dolfinx_bcs.mask]) > _MET * np.abs(target[rows.dolfinx_bcs.mask])
    met = largest[:, 0] <= _MET * largest[:, 1]
    return bool(met.all()) and not anywhere(V.mesh.comm, fixed_miss)


def _unit_rows(rows: Constraints, u: fem.Function) -> Array:
    """Return ``θ Q C u`` for all constraints, with a θ that makes it nearly ``Q u``."""
    theta = rows.theta(np.ones(rows.dofs.size))
    values = -theta.conditions * rows.misfit(u, data=False)
    if rows.continuity is not None:
        values += rows.Q.replaced * theta.continuity * rows.continuity.jumps(u)
    return values


class _ConstraintOperator:
    """``(I − Q) + θ Q C`` as a PETSc shell, with a θ that makes it nearly the identity."""

    def __init__(self, rows: Constraints, measures: Measures) -> None:
        self._rows = rows
        self._measures = measures
        self.theta = rows.scales(np.ones(rows.dofs.size))[: rows.dofs.owned]
        # A state may have a jump, so duplicated dofs without a condition keep their values.
        self.left = (rows.Q.replaced & (rows.dofs.over_duplicates(rows.scaled) == 0))[
            : rows.dofs.owned
        ]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute the matrix-vector product. PETSc calls this method."""
        rows = self._rows
        values = x.array_r.copy()
        u = Piece(x, slice(0, len(values)), 0).as_function(rows.V)
        self._measures.load([u])
        rows.Q.remove(values)
        y.array_w[:] = np.where(self.left, x.array_r, values + _unit_rows(rows, u)[: len(values)])


def meet_conditions(piece: Piece, rows: Constraints, target: Array, measures: Measures) -> None:
    """Change the constrained directions of a block ``u`` so that ``Q C u = target``. Collective."""
    shell = _ConstraintOperator(rows, measures)
    comm = rows.V.mesh.comm
    size = (rows.dofs.owned, None)
    A = PETSc.Mat().createPython((size, size), shell, comm).setUp()
    x, b = A.createVecs()
    x.array[:] = free = piece.read()
    rows.Q.remove(free)
    b.array[:] = np.where(shell.left, x.array_r, free + shell.theta * target[: len(free)])
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(A)
    ksp.getPC().setType("none")
    ksp.setGMRESRestart(_ITERATIONS)
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(_TOLERANCE, _TOLERANCE * x.norm(), np.inf, _ITERATIONS)
    measures.keep = True
    ksp.solve(b, x)
    converged = ksp.getConvergedReason() > 0
    values = x.array_r.copy()
    for item in (ksp, x, b, A):
        item.destroy()
    if not converged:
        raise RuntimeError(
            "set_bc found no boundary dofs with which the function satisfies the conditions. Check "
            "that the function and the boundary values are finite."
        )
    piece.write(np.where(rows.dolfinx_bcs.mask[: len(values)], target[: len(values)], values))
