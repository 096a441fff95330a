"""Whether a vector that ``set_bc`` is given holds a solution or a right-hand side.

In DOLFINx, both kinds of vector get the boundary values. Here a right-hand side gets integrals of
those values, and a solution gets the boundary dofs with which it satisfies the conditions.
"""

from enum import Enum, auto
from typing import NoReturn

import numpy as np

from ..._assembly.algebra.pieces import Piece
from ..._assembly.conditions.constraints import Constraints
from ..._assembly.terms.measures import Measures
from ..._kernels import bridge
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..enforce import largest_near, scaled_misfit
from ..state.ledger import ledger_of
from ..state.workspace import Workspace
from . import log_guess

# A block satisfies the conditions if its misfit is below this fraction of its values in the
# boundary cells. The misfit of a right-hand side is about as large as those values.
_MET = 1e-4


class Content(Enum):
    """What a block of a vector contains."""

    LOAD = auto()  # a right-hand side
    SOLUTION = auto()
    EITHER = auto()  # it already satisfies conditions whose values are zero, so it needs no change


def content_of(piece: Piece, workspace: Workspace, rows: Constraints, target: Array) -> Content:
    """Decide whether a block is a solution or a right-hand side. Collective.

    The conditions are ``Q C u = target``. Raises ``ValueError`` if the block could be either.
    """
    content = _guess(piece, workspace, rows, target)
    if content is not Content.LOAD:
        log_guess(rows.V.mesh.comm, "the vector is a solution", "call pefem_dolfinx.enforce")
    elif ledger_of(piece).assembled is None:
        log_guess(
            rows.V.mesh.comm, "the vector is a right-hand side", "compile the forms with bcs="
        )
    return content


def _guess(piece: Piece, workspace: Workspace, rows: Constraints, target: Array) -> Content:
    ledger = ledger_of(piece)
    comm = rows.V.mesh.comm
    memory = workspace.memory(rows.V)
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
        "solution, call pefem_dolfinx.enforce(u, bcs, boundary). For a right-hand side, call "
        "apply_lifting on it, or use a vector from create_vector."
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
    u = piece.as_function(rows.V)
    measures.load([u])
    miss = scaled_misfit(u, rows, target)
    places = rows.places
    if rows.duplicates is not None:
        places += [(tuple(on.field.slots), on.pairing.signs != 0) for on in rows.duplicates.sides]
    misfits, sizes = largest_near(places, rows, miss, u.x.array)
    fixed = rows.dolfinx_bcs.mask
    misses_fixed = anywhere(rows.V.mesh.comm, np.abs(miss[fixed]) > _MET * np.abs(target[fixed]))
    return bool((misfits <= _MET * sizes).all()) and not misses_fixed
