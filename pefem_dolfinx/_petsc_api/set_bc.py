"""``set_bc``, which applies conditions to each block of a vector."""

from collections.abc import Sequence
from typing import cast

from petsc4py import PETSc

from dolfinx import fem

from .._assembly.algebra.pieces import Piece, check_size, count_blocks, pieces, pieces_like
from .._assembly.analysis.blocks import is_blocked
from .._assembly.conditions.condition import (
    AnyCondition,
    Condition,
    GivenCondition,
    unpack_conditions,
)
from .._assembly.conditions.symmetric import is_weak
from .._kernels import bridge
from .enforce import meet_conditions
from .inference.earlier_calls import earlier_calls
from .inference.places import any_cut, joined_place, place_for
from .inference.solutions import Content, content_of
from .right_hand_side import set_right_hand_side, target_of
from .state.ledger import Call, ledger_of
from .state.workspace import Workspace
from .symmetric import set_strong_values


def set_bc(
    b: PETSc.Vec,
    bcs: Sequence[GivenCondition] | Sequence[Sequence[GivenCondition]],
    x0: PETSc.Vec | None = None,
    alpha: float = 1,
) -> None:
    """Apply boundary conditions to a right-hand side. Collective.

    It sets the constrained rows so that the unknown equals ``alpha (g − x0)`` on the true boundary.
    For this package's conditions, those entries are integrals of the boundary values ``g``, scaled
    to match the rows of :func:`assemble_matrix`. On a mesh from
    :func:`~pefem_dolfinx.split_regions` it also sets the rows of the continuity constraints, even
    if ``bcs`` is empty.

    Compile the forms with the same conditions, as in ``form(L, boundary=..., bcs=bcs)``, and set a
    solution with :func:`~pefem_dolfinx.enforce`. Otherwise ``set_bc`` guesses what the vector
    contains, by the rules in :doc:`/reference/assembly`.

    Args:
        b: The vector. Its owned entries are changed in place, and its ghosts are not updated.
        bcs: A list of conditions, or for a block vector one such list for each block.
        x0: The state that the unknown is added to, such as the current Newton iterate. By default
            it is zero.
        alpha: The factor in the unknown's boundary value, ``alpha (g − x0)``.

    Raises:
        TypeError: If ``b`` is not a PETSc vector, or ``bcs`` is not a list of conditions.
        ValueError: If no form has been compiled on the conditions' space, or the vector does not
            match that space. Also if the earlier calls leave it unclear what the vector contains,
            or contradict this call, or a form in it was compiled with other conditions, or a
            solution is not finite.
        RuntimeError: If no boundary dofs are found with which a solution satisfies the conditions.
    """
    by_block = is_blocked(bcs) and any(map(is_blocked, bcs))
    lists = [unpack_conditions(on) for on in cast(list, bcs if by_block else [bcs])]
    if not any(lists):
        if not any_cut():
            return
        # Continuity constraints apply even without any condition.
        lists = lists if by_block else [[]] * count_blocks(b)
    blocks = pieces(b, len(lists))
    states = [None] * len(lists) if x0 is None else pieces_like(x0, blocks)
    for piece, given, state in zip(blocks, lists, states, strict=True):
        if any(isinstance(condition, Condition) for condition in given):
            _set_block(piece, *place_for(ledger_of(piece), given), given, state, alpha)
        elif (place := joined_place(piece, given)) is not None:
            _set_block(piece, *place, given, state, alpha)
        else:
            values = piece.read()
            before = None if state is None else state.read()
            for bc in cast(list[fem.DirichletBC], given):
                bc.set(values, before, alpha)
            piece.write(values)
        ledger_of(piece).assembled = None
    b.stateIncrease()


def _set_block(
    piece: Piece,
    workspace: Workspace,
    V: fem.FunctionSpace,
    given: list[AnyCondition],
    x0: Piece | None,
    alpha: float,
) -> None:
    """Apply the conditions to one block, as a right-hand side or as a solution. Collective."""
    workspace.memory(V).knows_set_bc = True
    measures = workspace.measures
    workspace.assembler.check_unmoved()
    check_size(piece, V)
    workspace.use_materials(V)
    rows = workspace.constraints(V, given)
    workspace.assembler.check_values(rows)
    if measures.boundary.is_symmetric:
        if any(is_weak(condition, measures.boundary) for condition in rows.conditions):
            _check_not_a_solution(piece)
        set_strong_values(piece, workspace, rows, x0, alpha)
        return
    call = Call(rows.conditions, alpha, None if x0 is None else x0.as_function(V))
    target = target_of(workspace, rows, [call])
    so_far = earlier_calls(piece, workspace, rows)
    if so_far.calls or so_far.lifted:
        content = Content.LOAD
    elif any(condition in workspace.memory(V).declared for condition in given):
        _check_not_a_solution(piece)
        content = Content.LOAD
    else:
        content = content_of(piece, workspace, rows, target)
    if content is Content.LOAD:
        set_right_hand_side(piece, workspace, rows, call, target, so_far)
    elif content is Content.SOLUTION:
        piece.write(meet_conditions(piece.as_function(V), rows, target, measures))


def _check_not_a_solution(piece: Piece) -> None:
    """Refuse the vector of a ``Function`` that has never served as a right-hand side."""
    if bridge.wraps_an_array(piece.vector) and ledger_of(piece).memory is None:
        raise ValueError(
            "With the conditions of form(..., bcs=), and in the symmetric form, set_bc takes only "
            "right-hand sides, but this "
            "is the vector of a Function. For a solution, call pefem_dolfinx.enforce(u, bcs, "
            "boundary). For a right-hand side, call apply_lifting on it first."
        )
