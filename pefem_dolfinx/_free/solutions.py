"""``set_bc`` on the vector of a solution, rather than on a right-hand side.

In DOLFINx both get the boundary values. Here a right-hand side gets integrals of them, and a
solution gets the boundary dofs with which it meets the conditions.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from .._assembly.conditions.constraints import Constraints
from .._assembly.terms.measures import Measures
from .._kernels import bridge
from .._support.arrays import Array
from .._support.parallel import anywhere
from .pieces import Piece
from .workspace import Workspace

_TOLERANCE = 1e-14
_ITERATIONS = 300


def is_solution(piece: Piece, workspace: Workspace, has_values: Callable[[], bool]) -> bool:
    """Whether a block holds a solution. Collective.

    It must be the vector of a ``Function``, and not lifted. That function is either in a form, or
    has never been assembled into and gets values other than zero, which would need a lifting.
    """
    if piece.ledger.lifted.conditions or not bridge.wraps_an_array(piece.vector):
        return False
    entries = piece.vector.array_r
    functions = [u for form in workspace.known_forms() for u in form.functions]
    comm = workspace.measures.facets.mesh.comm
    if anywhere(comm, [np.may_share_memory(entries, u.x.array) for u in functions]):
        return True
    return piece.ledger.place is None and piece.ledger.only_plain is None and has_values()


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
