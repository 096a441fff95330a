"""``set_bc``: it finds each block's space, and whether it is a solution or a right-hand side."""

from collections.abc import Sequence
from typing import cast

from petsc4py import PETSc

from dolfinx import fem

from .._assembly.algebra.pieces import Piece, check_size, count_blocks, pieces
from .._assembly.analysis.blocks import is_blocked
from .._assembly.conditions.condition import (
    AnyCondition,
    Condition,
    GivenCondition,
    unpack_conditions,
)
from .._assembly.conditions.constraints import is_on
from .._kernels import bridge
from .._support.parallel import collective
from .inference.right_hand_sides import earlier_calls, set_right_hand_side, target_of
from .inference.solutions import Content, content_of, meet_conditions
from .state.ledger import Call, Ledger, ledger_of
from .state.workspace import Workspace, any_cut, find_space, place_of


def set_bc(
    b: PETSc.Vec,
    bcs: Sequence[GivenCondition] | Sequence[Sequence[GivenCondition]],
    x0: PETSc.Vec | None = None,
    alpha: float = 1,
) -> None:
    """Apply boundary conditions to a right-hand side, or to the vector of a solution. Collective.

    In a right-hand side, it sets the constrained rows so that the unknown equals ``alpha (g − x0)``
    on the true boundary. For this package's conditions, those entries are integrals of the
    boundary values ``g``, scaled to match the rows of :func:`assemble_matrix`. On a mesh from
    :func:`~pefem_dolfinx.split_regions` it also sets the rows of the continuity constraints, even
    if ``bcs`` is empty.

    In the vector of a solution, it changes the boundary dofs so that the function satisfies the
    conditions. A solution is typically ``u.x.petsc_vec``, for a function ``u`` in a compiled linear
    or bilinear form. :doc:`/reference/assembly` gives the rules that tell the two cases apart.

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
            or contradict this call.
        RuntimeError: If no boundary dofs are found with which a solution satisfies the conditions.
    """
    by_block = is_blocked(bcs) and any(map(is_blocked, bcs))
    lists = [unpack_conditions(on) for on in cast(list, bcs if by_block else [bcs])]
    if not any(lists):
        if not any_cut():
            return
        # Continuity constraints apply even without any condition.
        lists = lists if by_block else [[]] * count_blocks(b)
    states = [None] * len(lists) if x0 is None else pieces(x0, len(lists))
    for piece, given, state in zip(pieces(b, len(lists)), lists, states, strict=True):
        if any(isinstance(condition, Condition) for condition in given):
            _set_block(piece, *_place(ledger_of(piece), given), given, state, alpha)
        elif (place := _joined_place(piece, given)) is not None:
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


def _place(ledger: Ledger, given: Sequence[AnyCondition]) -> tuple[Workspace, fem.FunctionSpace]:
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
