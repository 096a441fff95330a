"""Which true boundary and which space a call of ``set_bc`` is about. It is given neither."""

from collections.abc import Sequence

from dolfinx import fem

from ..._assembly.algebra.pieces import Piece
from ..._assembly.conditions.condition import AnyCondition, Condition
from ..._assembly.conditions.constraints import is_on
from ..._kernels import bridge
from ..._support.parallel import collective
from ..state.ledger import Ledger, ledger_of
from ..state.memory import SpaceMemory
from ..state.registry import workspaces
from ..state.workspace import Workspace
from . import log_guess


def joined_place(
    piece: Piece, given: Sequence[AnyCondition]
) -> tuple[Workspace, fem.FunctionSpace] | None:
    """Return the workspace and the space of a block that has continuity constraints, or ``None``.

    This is for blocks that have no condition of this package.
    """
    if not any_cut():
        return None
    place = None
    if (memory := ledger_of(piece).memory) is not None:
        place = place_of(memory)
    elif given and not bridge.wraps_an_array(piece.vector):
        place = find_space(given[0], None)
    if (
        place
        and place[0].memory(place[1]).roles.joined
        and all(is_on(place[1], bc) for bc in given)
    ):
        return place
    return None


def place_for(ledger: Ledger, given: Sequence[AnyCondition]) -> tuple[Workspace, fem.FunctionSpace]:
    """Find the workspace and the whole space for some conditions, which refer to neither."""
    ours = next(condition for condition in given if isinstance(condition, Condition))
    with collective(ours.V.mesh.comm):
        if (place := find_space(ours, ledger.memory)) is None:
            raise ValueError(
                "set_bc learns the true boundary from the forms, but no form has been compiled on "
                "the condition's space. Call pefem_dolfinx.form(a, boundary=...) first, and "
                "create the condition with that form's space, or with a subspace W.sub(i) that is "
                "not collapsed."
            )
    if not all(is_on(place[1], condition) for condition in given):
        raise ValueError(
            "The conditions are on different spaces. For a vector with blocks, give a list for "
            "each block: fem.bcs_by_block(fem.extract_function_spaces(L), bcs)."
        )
    return place


def any_cut() -> bool:
    """Return whether the free functions are in use on any mesh that is cut along interfaces."""
    return any(workspace.measures.boundary.interface for workspace in workspaces())


def place_of(memory: SpaceMemory) -> tuple[Workspace, fem.FunctionSpace] | None:
    """Return the workspace and the space that a memory belongs to, or ``None`` if one is gone."""
    V = memory.space()
    found = (workspace for workspace in workspaces() if memory in workspace.memories())
    return next(((workspace, V) for workspace in found if V is not None), None)


def find_space(
    condition: AnyCondition, likely: SpaceMemory | None
) -> tuple[Workspace, fem.FunctionSpace] | None:
    """Return the workspace and the whole space that a condition is on, or ``None``.

    If that space is used with several boundaries, prefer the one with the ``likely`` memory, then
    the one whose forms were compiled with the condition, then the only one that has had conditions,
    and then the one that most recently got a form.
    """
    found = [
        (memory is likely, memory.scales.is_used, memory.last_form, workspace, V)
        for workspace in workspaces()
        for memory in workspace.memories()
        if (V := memory.space()) is not None and is_on(V, condition)
    ]
    found = [e for e in found if e[0] or condition in e[3].memory(e[4]).declared] or found
    if sum(entry[1] for entry in found) > 1 and not any(entry[0] for entry in found):
        raise ValueError(
            "The space has had conditions on several boundaries, and set_bc cannot tell which this "
            "vector is for. Call apply_lifting on the vector first, or give each boundary its own "
            "space with V.clone()."
        )
    if len(found) > 1 and not any(entry[0] for entry in found):
        guess = "the vector belongs to the boundary that was last in use on its space"
        log_guess(found[0][4].mesh.comm, guess, "compile the forms with bcs=")
    return max(found, key=lambda entry: entry[:3])[3:] if found else None
