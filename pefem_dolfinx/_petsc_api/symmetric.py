"""``apply_lifting`` and ``set_bc`` for the symmetric form, on one block of a vector.

A strong condition is lifted and set as a condition of DOLFINx is. A weak condition is only lifted.
All functions here are collective.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from .._assembly.algebra.layout import zeros
from .._assembly.algebra.pieces import Piece
from .._assembly.conditions.condition import AnyCondition, Condition
from .._assembly.conditions.constraints import Constraints
from .._assembly.conditions.parts import components_of
from .._assembly.conditions.symmetric import is_weak, strong_facets
from .._assembly.conditions.values import Value
from .._assembly.joints.unbonded import Unbonded
from .._assembly.symmetric.boundary_data import Increment
from .._assembly.symmetric.effect import check_effect
from .._assembly.symmetric.essentials import Essentials
from .._assembly.symmetric.form import SymmetricForm
from .._support.arrays import Array
from .._support.parallel import anywhere, sum_ghosts
from .._support.reporting import warn
from .state.ledger import Ledger, LoadRecord, ledger_of
from .state.memory import FreeForm
from .state.workspace import Workspace


def lifted_weak_values(
    form: SymmetricForm, conditions: Sequence[AnyCondition], x0: Piece | None, alpha: float
) -> Array:
    """Return what the weak conditions on a form's trial space add to a right-hand side."""
    boundary = form.prepared.boundary
    ours = [c for c in conditions if isinstance(c, Condition) and not isinstance(c, Unbonded)]
    result = zeros(form.spaces[0])
    if ours and alpha:
        start = None if x0 is None else x0.as_function(form.spaces[1])
        known = {}
        if x0 is not None and start is not None:
            values = {c: _value_of(x0, start, c) for c in ours if is_weak(c, boundary)}
            known = {c: value for c, value in values.items() if value is not None}
        form.add_boundary_values(result.array, Increment(start, known, ours))
    return -alpha * sum_ghosts(result)


def _value_of(x0: Piece, copied: fem.Function, condition: Condition) -> Value | None:
    """Return the boundary value of the state that ``x0`` is the vector of, or else a copy of.

    The result is ``None`` for a zero vector that is no state.
    """
    V = copied.function_space
    comm = V.mesh.comm
    entries = x0.vector.array_r[x0.span]
    states = [(u.x.array[: len(entries)], g) for u, g in condition.states if u.function_space == V]
    same = [g for values, g in states if anywhere(comm, np.may_share_memory(values, entries))]
    same = same or [g for values, g in states if not anywhere(comm, values != entries)]
    if not same and not anywhere(comm, entries):
        return None
    if len(set(same)) != 1:
        raise ValueError(
            "The symmetric form must know the boundary value of x0 on a curved face, but x0 equals "
            f"{'several' if same else 'none'} of the condition's states. Put the function into "
            "states=, as states=[u] for a Newton iterate, and pass its own vector u.x.petsc_vec."
        )
    return same[0]


def check_degree(ledger: Ledger, form: FreeForm) -> None:
    """Refuse a block whose linear forms have other penalties than its diagonal bilinear form."""
    degrees = {load.degree for load in ledger.loads if ledger.assembled == "ours"}
    if form.spaces[0] == form.spaces[1] and degrees - {None, form.degree}:
        raise ValueError(
            "In the symmetric form, the penalties depend on the highest degree among the forms of "
            "one call of pefem_dolfinx.form, and these forms have different ones. Compile all "
            "blocks of the linear form in one call, and likewise those of the bilinear form."
        )


def set_strong_values(
    piece: Piece, workspace: Workspace, rows: Constraints, x0: Piece | None, alpha: float
) -> None:
    """Set the dofs of the strong conditions to ``alpha (g − x0)``, and check the weak ones."""
    ledger = ledger_of(piece)
    weak = [c for c in rows.conditions if isinstance(c, Condition) and is_weak(c, rows.boundary)]
    if weak and ledger.assembled == "ours" and _lack_terms(ledger.loads, rows):
        raise ValueError(
            "A linear form in this vector has a flux or a ds term on a joint, or on a curved "
            "face with a condition. The symmetric form needs that condition's terms there. Compile "
            "the form with pefem_dolfinx.form(L, boundary=..., bcs=bcs)."
        )
    if weak and alpha:
        _check_lifted(ledger, workspace, rows, weak, is_increment=x0 is not None)
    memory = workspace.memory(rows.V)
    if new := [condition for condition in weak if condition not in memory.effective]:
        _check_forms(workspace, new, rows)
        memory.effective.update(new)
    is_open = weak and anywhere(rows.V.mesh.comm, bool(memory.multiplying))
    if is_open and _have_values(workspace, rows, weak):
        memory.multiplying.clear()
        warn(
            "A matrix on this space was assembled without conditions, and its form was never "
            "lifted. If the right-hand side has its product with a state, the terms of that "
            "state's boundary value on the curved faces are missing, and the solution is wrong. "
            "Write the product as a linear form, with the function in the condition's states=."
        )
    g = zeros(rows.V).array
    rows.dolfinx_bcs.write(g)
    values = piece.read()
    wanted = alpha * (g[: len(values)] - (0 if x0 is None else x0.read()))
    piece.write(np.where(rows.dolfinx_bcs.mask[: len(values)], wanted, values))


def _lack_terms(forms: Sequence[LoadRecord], rows: Constraints) -> bool:
    """Return whether any of these forms lacks the terms of a weak condition."""
    lacks = False
    parts = [(part.condition, part.components, part.mask) for part in rows.declared]
    parts += [(joint, components_of(rows.V, joint.V), joint.mask) for joint in rows.joints]
    for condition, components, mask in parts:
        weak = mask & ~strong_facets(condition, rows.boundary)
        for form in (form for form in forms if id(condition) not in form.declared):
            lacks |= any((form.loaded[c] & weak).any() for c in {*components} & {*form.loaded})
    return anywhere(rows.V.mesh.comm, lacks)


def _have_values(workspace: Workspace, rows: Constraints, weak: Sequence[Condition]) -> bool:
    """Return whether any of these conditions has a nonzero value."""
    return anywhere(rows.V.mesh.comm, workspace.for_enforce(rows.V, weak).misfit(None))


def _check_forms(workspace: Workspace, weak: Sequence[Condition], rows: Constraints) -> None:
    """Check all forms on a space, since sums and matrix products may have put any in a vector."""
    forms = workspace.memory(rows.V).forms()
    spaces = {id(V): V for form in forms for V in form.spaces}.values()
    coupled = [form for V in spaces for form in workspace.memory(V).forms()]
    declared = [c for form in coupled for c in form.conditions or () if isinstance(c, Condition)]
    essentials = Essentials(tuple((c, c.V) for c in dict.fromkeys([*declared, *weak])))
    check_effect([f.prepared for f in coupled if f.prepared], essentials, rows.boundary, weak)
    if _lack_terms([LoadRecord.of(form) for form in forms if form.was_bare], rows):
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
    if missing and (is_increment or _have_values(workspace, rows, missing)):
        raise ValueError(
            "In the symmetric form, a boundary value on a curved face enters the right-hand side "
            "through the bilinear form. Call apply_lifting(b, [a], [bcs]) once, on the very "
            "vector that set_bc gets, after any copying and summing."
        )
