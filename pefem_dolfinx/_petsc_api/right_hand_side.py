"""``set_bc`` on a right-hand side: ``r`` becomes ``(I − Q) r + α θ Q (c − C x0)``.

The continuity constraints of interfaces count as conditions with ``c = 0``.
"""

from collections.abc import Sequence

import numpy as np

from .._assembly.algebra.layout import mark_scaled_by_set_bc, zeros
from .._assembly.algebra.pieces import Piece
from .._assembly.conditions.condition import AnyCondition, Condition
from .._assembly.conditions.constraints import Constraints
from .._support.arrays import Array
from .._support.parallel import anywhere
from .._support.reporting import warn
from .inference.constraint_loads import missing_reactions
from .inference.jacobians import jacobian_of
from .state.ledger import Applied, Call, Ledger, Lifted, ledger_of
from .state.workspace import UNDECLARED_JOINT, Workspace, check_declared

# The number of DOLFINx conditions to remember. They never override each other, and a loop may
# create new ones without end.
_FIXED_KEPT = 16


def set_right_hand_side(
    piece: Piece, workspace: Workspace, own: Constraints, call: Call, target: Array, so_far: Applied
) -> None:
    """Apply one call of ``set_bc`` to a block that is a right-hand side. Collective.

    Conditions on adjacent facets share rows, so the system's other conditions count too: those of
    the earlier calls, and the DOLFINx conditions that were lifted.

    Args:
        piece: The block.
        workspace: The workspace of the boundary.
        own: The constraints from this call's conditions alone.
        call: The arguments of this call.
        target: The result of :func:`target_of` for this call alone.
        so_far: The earlier calls whose entries the block still contains.
    """
    V = own.V
    ledger = ledger_of(piece)
    memory = workspace.memory(own.V)
    values = piece.read()
    lifted = so_far.lifted
    calls = (*so_far.calls, call)
    of_dolfinx = [c for c in (lifted.conditions if lifted else ()) if not isinstance(c, Condition)]
    ours = [c for earlier in calls for c in earlier.conditions]
    system = workspace.constraints(V, [c for c in of_dolfinx if c not in ours] + ours)
    if system is not own:
        target = target_of(workspace, system, calls)
    _check_form(workspace, system, ledger)
    _check_sequence(workspace, system, call, lifted, target)
    has_values = anywhere(V.mesh.comm, target[~system.dolfinx_bcs.mask])
    if has_values:
        target *= memory.scales.of_conditions(system, lambda: _sizes(workspace, system, lifted))
    if system.continuity is not None and call.alpha and call.x0 is not None:
        form = jacobian_of(memory, lifted)
        theta = memory.scales.for_residual(
            system, form.prepared, lambda: workspace.row_sizes(form, system)
        )
        workspace.measures.load([call.x0])
        target -= call.alpha * theta * system.continuity.jumps(call.x0)
        has_values = anywhere(V.mesh.comm, target[~system.dolfinx_bcs.mask])
    mark_scaled_by_set_bc(piece.vector, has_values)

    natural = values.copy()
    natural[so_far.rows] = so_far.before
    result = natural.copy()
    if system.directional:
        result += missing_reactions(workspace, system, ledger.forms, lifted, natural)
    system.Q.remove(system.join(result))
    result += target[: len(result)]
    written = own.changed_rows
    written[system.Q.directional_dofs] = written[system.Q.directional_dofs].any(
        1, keepdims=True
    )  # whole nodes
    written &= own.dolfinx_bcs.mask | ~system.dolfinx_bcs.mask
    values = np.where(written[: len(values)], result, values)
    piece.write(values)

    rows = np.flatnonzero((system.changed_rows & ~system.dolfinx_bcs.mask)[: len(values)])
    ledger.applied = Applied(
        _still_in_force(calls, system), lifted, rows, natural[rows], values[rows], piece.norm()
    )
    workspace.history.appendleft((memory, ledger.applied))
    ledger.memory = memory
    ledger.lifted = None


def _still_in_force(calls: Sequence[Call], system: Constraints) -> tuple[Call, ...]:
    """Return the calls without the conditions that later ones have overridden. Collective."""
    if len(calls) == 1:
        return tuple(calls)
    comm = system.V.mesh.comm
    in_force = {part.condition for part in system.parts if anywhere(comm, part.mask)}
    in_force |= {*system.joints, *system.dolfinx_bcs.bcs[-_FIXED_KEPT:]}
    kept = []
    for call in reversed(calls):
        if conditions := tuple(c for c in call.conditions if c in in_force):
            kept.append(call._replace(conditions=conditions))
            in_force -= set(conditions)
    return tuple(reversed(kept))


def target_of(workspace: Workspace, rows: Constraints, calls: Sequence[Call]) -> Array:
    """Return the sum of ``α Q (c − C x0)`` over some calls.

    If a condition appears in several calls, only the last of them counts.
    """
    target = zeros(rows.V).array.copy()
    done = set[AnyCondition]()
    for call in reversed(calls):
        if call.alpha:
            workspace.measures.load([] if call.x0 is None else [call.x0])
            share = call.alpha * rows.misfit(call.x0, only=set(call.conditions) - done)
            target += share if call is calls[-1] else share * ~rows.dolfinx_bcs.mask
        done |= set(call.conditions)
    return target


def _sizes(workspace: Workspace, rows: Constraints, lifted: Lifted | None) -> Array:
    """Compute the sizes of the constrained rows before any matrix was assembled. Collective."""
    square = [f for f in workspace.memory(rows.V).forms() if list(f.spaces) == [rows.V] * 2]
    if not square:
        raise ValueError(
            "set_bc scales a right-hand side to match its matrix, but there is no bilinear form "
            "on this space. Compile that form first. To set the values of a solution, call "
            "pefem_dolfinx.enforce."
        )
    likely = lifted.form() if lifted and lifted.form else None
    return workspace.row_sizes(likely if likely in square else square[0], rows)


def _check_form(workspace: Workspace, system: Constraints, ledger: Ledger) -> None:
    """Refuse a block whose newest form was compiled with other conditions. Collective."""
    form = ledger.forms[0]() if ledger.assembled == "ours" else None
    joints = set(map(id, system.unbonded))
    if ledger.assembled == "ours" and any(load.joints != joints for load in ledger.loads):
        raise ValueError(UNDECLARED_JOINT)
    if joints and any(other.was_bare for other in workspace.memory(system.V).forms()):
        warn(
            "A form on this space was assembled without its unbonded joints. If its vector or its "
            "matrix is part of this right-hand side, the solution is wrong: compile it with "
            "pefem_dolfinx.form(..., bcs=bcs). If it belongs to another problem, use bcs=[]."
        )
    is_declared = form is not None and form.conditions is not None
    if system.directional and not anywhere(system.V.mesh.comm, not is_declared):
        assert form is not None
        check_declared(system, workspace.declared(form))


def _check_sequence(
    workspace: Workspace, system: Constraints, call: Call, lifted: Lifted | None, target: Array
) -> None:
    """Refuse two sequences of calls that work only for conditions that prescribe dof values."""
    comm = system.V.mesh.comm
    ours = ~system.dolfinx_bcs.mask
    if not call.alpha and lifted and lifted.whole_values:
        dropped = [c for c in lifted.conditions if c in call.conditions]
        if anywhere(comm, workspace.constraints(system.V, dropped).misfit(None)[ours]):
            raise ValueError(
                "apply_lifting was given boundary values, and set_bc with alpha=0 drops them. They "
                "cannot be added to the solution afterwards. Give both calls the same alpha and x0."
            )
    fixed = workspace.memory(system.V).dolfinx_mask
    if fixed is not None and anywhere(comm, target[fixed & ours]):
        raise ValueError(
            "The last matrix on this space has a dolfinx.fem.dirichletbc that shares dofs with "
            "these conditions. Pass that condition to apply_lifting or to set_bc too. If it no "
            "longer applies, assemble the new matrix first."
        )
