"""``apply_lifting`` and ``set_bc`` for the symmetric form, on one block of a vector.

A strong condition is lifted and set as a condition of DOLFINx is. A weak condition is only lifted.
All functions here are collective.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from .._assembly.algebra.layout import zeros
from .._assembly.algebra.pieces import Piece
from .._assembly.conditions.condition import AnyCondition, Condition
from .._assembly.conditions.constraints import Constraints
from .._assembly.conditions.symmetric import is_weak, strong_facets
from .._assembly.conditions.values import Value
from .._assembly.symmetric.essentials import Essentials
from .._assembly.symmetric.form import SymmetricForm
from .._assembly.symmetric.jumps import increments
from .._assembly.symmetric.refusals import check_effect
from .._support.arrays import Array
from .._support.parallel import anywhere, sum_ghosts
from .._support.reporting import warn
from .state.ledger import Added, Ledger, ledger_of
from .state.memory import FreeForm
from .state.workspace import Workspace


def lifted_weak_values(
    form: SymmetricForm, conditions: Sequence[AnyCondition], x0: Piece | None, alpha: float
) -> Array:
    """Return what the weak conditions on a form's trial space add to a right-hand side."""
    ours = [condition for condition in conditions if isinstance(condition, Condition)]
    result = zeros(form.spaces[0])
    if ours and alpha:
        state = None if x0 is None else x0.as_function(form.spaces[1])
        known = {} if state is None else _values_of(state, ours)
        form.add_boundary_values(result.array, partial(increments, ours, state, known))
    return -alpha * sum_ghosts(result)


def _values_of(x0: fem.Function, conditions: Sequence[Condition]) -> dict[Condition, Value]:
    """Return the boundary values of ``x0``, for the conditions with a state that equals it.

    The residual of a state has the terms of its boundary value already.
    """
    V = x0.function_space
    owned = np.s_[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    found = {}
    for condition in conditions:
        for u, value in reversed(condition.states):
            if u.function_space == V and not anywhere(
                V.mesh.comm, u.x.array[owned] != x0.x.array[owned]
            ):
                found[condition] = value
    return found


def set_strong_values(
    piece: Piece, workspace: Workspace, rows: Constraints, x0: Piece | None, alpha: float
) -> None:
    """Set the dofs of the strong conditions to ``alpha (g − x0)``, and check the weak ones."""
    ledger = ledger_of(piece)
    weak = [c for c in rows.conditions if isinstance(c, Condition) and is_weak(c, rows.boundary)]
    if weak and ledger.assembled == "ours" and _lack_terms(ledger.added, rows):
        raise ValueError(
            "A linear form in this vector has a flux or a ds term on a curved face with a "
            "condition. The symmetric form needs that condition's terms there. Compile the form "
            "with pefem_dolfinx.form(L, boundary=..., bcs=bcs)."
        )
    if weak and alpha:
        _check_lifted(ledger, workspace, rows, weak, is_increment=x0 is not None)
    memory = workspace.memory(rows.V)
    if new := [condition for condition in weak if condition not in memory.effective]:
        _check_forms(memory.forms(), new, rows)
        memory.effective.update(new)
    g = zeros(rows.V).array
    rows.dolfinx_bcs.write(g)
    values = piece.read()
    wanted = alpha * (g[: len(values)] - (0 if x0 is None else x0.read()))
    piece.write(np.where(rows.dolfinx_bcs.mask[: len(values)], wanted, values))


def _lack_terms(forms: Sequence[Added], rows: Constraints) -> bool:
    """Return whether any of these forms lacks the terms of a weak condition."""
    lacks = False
    for part in rows.declared:
        weak = part.mask & ~strong_facets(part.condition, rows.boundary)
        for form in (form for form in forms if id(part.condition) not in form.declared):
            lacks |= any((form.loaded[c] & weak).any() for c in {*part.components} & {*form.loaded})
    return anywhere(rows.V.mesh.comm, lacks)


def _check_forms(forms: Sequence[FreeForm], weak: Sequence[Condition], rows: Constraints) -> None:
    """Check all forms on a space, since sums and matrix products may have put any in a vector."""
    prepared = [form.prepared for form in forms if form.prepared]
    check_effect(prepared, Essentials(tuple((c, c.V) for c in weak)), rows.boundary)
    if _lack_terms([Added.of(form) for form in forms if form.was_bare], rows):
        warn(
            "A form on this space was assembled without the conditions, although it has a flux or "
            "a ds term on their curved faces. If its vector or its matrix is part of this "
            "right-hand side, the solution is wrong: compile it with pefem_dolfinx.form(..., "
            "bcs=bcs). If it belongs to another problem, compile it with bcs=[]."
        )


def _check_lifted(
    ledger: Ledger,
    workspace: Workspace,
    rows: Constraints,
    weak: Sequence[Condition],
    *,
    is_increment: bool,
) -> None:
    """Refuse a block in which the nonzero value of a weak condition has not been lifted."""
    missing = [c for c in weak if not (ledger.lifted and c in ledger.lifted.conditions)]
    if not missing:
        return
    if is_increment or anywhere(
        rows.V.mesh.comm, workspace.for_enforce(rows.V, missing).misfit(None)
    ):
        raise ValueError(
            "In the symmetric form, a boundary value on a curved face enters the right-hand side "
            "through the bilinear form. Call apply_lifting(b, [a], [bcs]) on this vector before "
            "set_bc."
        )
