"""``set_bc``: find the space of each block, and what the block holds."""

from collections.abc import Sequence
from typing import cast
from weakref import WeakSet

from petsc4py import PETSc

from dolfinx import fem

from .._assembly.analysis.blocks import is_blocked
from .._assembly.conditions.condition import (
    AnyCondition,
    Condition,
    GivenCondition,
    unpack_conditions,
)
from .._assembly.conditions.constraints import Constraints, is_on
from .._assembly.warnings.data import warn_of_bare_values
from .._kernels import bridge
from .._support.parallel import collective
from .inference.right_hand_sides import earlier_calls, set_right_hand_side, target_of
from .inference.solutions import Content, content_of, meet_conditions
from .state.pieces import Call, Ledger, Piece, check_size, count_blocks, pieces
from .state.workspace import Workspace, any_cut, find_space, place_of

_checked: WeakSet[Constraints] = WeakSet()


def set_bc(
    b: PETSc.Vec,
    bcs: Sequence[GivenCondition] | Sequence[Sequence[GivenCondition]],
    x0: PETSc.Vec | None = None,
    alpha: float = 1,
) -> None:
    """Put conditions into a right-hand side, so that the unknown is ``alpha (g − x0)``. Collective.

    The entries that it sets are integrals of ``g``, which fit the rows of :func:`assemble_matrix`.
    In the vector of a solution, it changes the boundary dofs so that the function meets the
    conditions. On a mesh from :func:`split_regions` it sets the rows of the interfaces too, even if
    ``bcs`` is empty.

    Args:
        b: The vector. Its owned entries are changed.
        bcs: The conditions, or for a vector with blocks a list of them for each.
        x0: The state that the unknown is added to. By default zero.
        alpha: A factor.
    """
    by_block = is_blocked(bcs) and any(map(is_blocked, bcs))
    lists = [unpack_conditions(on) for on in cast(list, bcs if by_block else [bcs])]
    if not any(lists):
        if not any_cut():
            return
        lists = lists if by_block else [[]] * count_blocks(b)  # ties need no condition
    states = [None] * len(lists) if x0 is None else pieces(x0, len(lists))
    for piece, given, state in zip(pieces(b, len(lists)), lists, states, strict=True):
        if any(isinstance(condition, Condition) for condition in given):
            _set_block(piece, *_place(piece.ledger, given), given, state, alpha)
        elif (place := _joined_place(piece, given)) is not None:
            _set_block(piece, *place, given, state, alpha)
        else:
            values = piece.read()
            before = None if state is None else state.read()
            for bc in cast(list[fem.DirichletBC], given):
                bc.set(values, before, alpha)
            piece.write(values)
        piece.ledger.assembled = None
    b.stateIncrease()


def _set_block(
    piece: Piece,
    workspace: Workspace,
    V: fem.FunctionSpace,
    given: list[AnyCondition],
    x0: Piece | None,
    alpha: float,
) -> None:
    workspace.memory(V).knows_set_bc = True
    measures = workspace.measures
    measures.boundary.check_unmoved()
    check_size(piece, V)
    workspace.use_materials(V)
    rows = workspace.constraints(V, given)
    if rows not in _checked:
        _checked.add(rows)
        warn_of_bare_values(rows, measures)
    call = Call(rows.conditions, alpha, None if x0 is None else x0.as_function(V))
    target = target_of(workspace, rows, [call])
    so_far = earlier_calls(piece, rows)
    content = Content.LOAD if so_far.calls else content_of(piece, workspace, rows, target)
    if content is Content.LOAD:
        set_right_hand_side(piece, workspace, rows, call, target, so_far)
    elif content is Content.SOLUTION:
        meet_conditions(piece, rows, target, measures)


def _joined_place(
    piece: Piece, given: Sequence[AnyCondition]
) -> tuple[Workspace, fem.FunctionSpace] | None:
    """Without any condition of ours, the place of a right-hand side that has ties, if it is one."""
    if not any_cut():
        return None
    place = None
    if piece.ledger.memory is not None:
        place = place_of(piece.ledger.memory)
    elif given and not bridge.wraps_an_array(piece.vector):
        place = find_space(given[0], None)
    if place and place[0].joined(place[1]) and all(is_on(place[1], bc) for bc in given):
        return place
    return None


def _place(ledger: Ledger, given: Sequence[AnyCondition]) -> tuple[Workspace, fem.FunctionSpace]:
    """The boundary and the whole space, neither of which a condition knows."""
    ours = next(condition for condition in given if isinstance(condition, Condition))
    with collective(ours.V.mesh.comm):
        if (place := find_space(ours, ledger.memory)) is None:
            raise ValueError(
                "set_bc learns the true boundary from the forms, and none is on the condition's "
                "space. Call pefem_dolfinx.form(a, boundary=...) first, and make the condition "
                "with that space or a subspace W.sub(i) that is not collapsed."
            )
    if not all(is_on(place[1], condition) for condition in given):
        raise ValueError(
            "The conditions are on different spaces. For a vector with blocks, give a list for "
            "each: fem.bcs_by_block(fem.extract_function_spaces(L), bcs)."
        )
    return place
