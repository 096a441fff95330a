"""``set_bc``: turn a vector ``r`` into ``(I − Q) r + α θ Q (c − C x0)``."""

from collections.abc import Sequence
from typing import cast

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.checks.data import warn_of_bare_values
from .._assembly.conditions.condition import (
    AnyCondition,
    Condition,
    GivenCondition,
    unpack_conditions,
)
from .._assembly.conditions.constraints import Constraints, is_on
from .._assembly.reading.blocks import is_blocked
from .._support.arrays import Array
from .._support.parallel import anywhere, collective
from .matrices import sizes_of
from .pieces import Ledger, Lifted, Piece, check_size, pieces
from .solutions import is_solution, meet_conditions
from .turning import missing_reactions
from .workspace import Workspace, find_space


def set_bc(
    b: PETSc.Vec,
    bcs: Sequence[GivenCondition] | Sequence[Sequence[GivenCondition]],
    x0: PETSc.Vec | None = None,
    alpha: float = 1,
) -> None:
    """Put conditions into a right-hand side, so that the unknown is ``alpha (g − x0)``. Collective.

    The entries that it sets are integrals of ``g``, which fit the rows of :func:`assemble_matrix`.
    In the vector of a solution, it changes the boundary dofs so that the function meets the
    conditions.

    Args:
        b: The vector. Its owned entries are changed.
        bcs: The conditions, or for a vector with blocks a list of them for each.
        x0: The state that the unknown is added to. By default zero.
        alpha: A factor.
    """
    by_block = is_blocked(bcs) and any(map(is_blocked, bcs))
    lists = [unpack_conditions(on) for on in cast(list, bcs if by_block else [bcs])]
    if not any(lists):
        return
    states = [None] * len(lists) if x0 is None else pieces(x0, len(lists))
    for piece, given, state in zip(pieces(b, len(lists)), lists, states, strict=True):
        if any(isinstance(condition, Condition) for condition in given):
            _set_block(piece, given, state, alpha)
        else:
            values, before = piece.read(), None if state is None else state.read()
            for bc in cast(list[fem.DirichletBC], given):
                bc.set(values, before, alpha)
            piece.write(values)
        piece.ledger.only_plain = None
    b.stateIncrease()


def _set_block(piece: Piece, given: list[AnyCondition], x0: Piece | None, alpha: float) -> None:
    ledger = piece.ledger
    workspace, V = _place(ledger, given)
    workspace.measures.boundary.check_unmoved()
    check_size(piece, V)
    named = workspace.constraints(V, given)
    rows = workspace.constraints(V, _all_conditions(workspace, V, named, ledger.lifted))
    workspace.once(named, lambda: warn_of_bare_values(named, workspace.measures))
    u = None if x0 is None else x0.as_function(V)
    workspace.measures.fits.load([] if u is None else [u])
    if is_solution(piece, workspace, lambda: anywhere(V.mesh.comm, alpha * named.misfit(u))):
        meet_conditions(piece, named, alpha * named.misfit(u), workspace.measures)
        return
    _check_sequence(ledger, workspace, named, rows, alpha, x0 is not None)
    target = alpha * rows.misfit(u) if alpha else np.zeros(rows.dofs.size)
    if anywhere(V.mesh.comm, target[~rows.fixed.mask]):
        target *= workspace.theta(rows, lambda: _sizes(workspace, rows, ledger.lifted))
    kept = piece.read()
    if rows.turning:
        kept += missing_reactions(workspace, rows, ledger, kept)
    replaced = kept.copy()
    rows.Q.remove(replaced)
    replaced += target[: len(kept)]
    mine = named.fixed.mask | (named.Q.reached & ~rows.fixed.mask)
    piece.write(np.where(mine[: len(kept)], replaced, kept))


def _place(ledger: Ledger, given: Sequence[AnyCondition]) -> tuple[Workspace, fem.FunctionSpace]:
    """The boundary and the whole space, neither of which a condition knows."""
    ours = next(condition for condition in given if isinstance(condition, Condition))
    with collective(ours.V.mesh.comm):
        place = ledger.place if ledger.place and is_on(ledger.place[1], ours) else find_space(ours)
        if place is None:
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


def _all_conditions(
    workspace: Workspace, V: fem.FunctionSpace, named: Constraints, lifted: Lifted
) -> Sequence[AnyCondition]:
    """The conditions of the system, of which a call may name only some. Neighbours share rows."""
    known = named.conditions
    if set(known) < set(lifted.conditions):
        known = lifted.conditions
    of_matrices = [entry.rows.conditions for entry in workspace.assembled(2, V)]
    if any(set(known) == set(conditions) for conditions in of_matrices):
        return known
    return next((conditions for conditions in of_matrices if set(known) < set(conditions)), known)


def _sizes(workspace: Workspace, rows: Constraints, lifted: Lifted) -> Array:
    """The size of the constrained rows, before any matrix has had them."""
    square = (form for form in workspace.known_forms() if list(form.spaces) == [rows.V] * 2)
    if (form := lifted.form or next(square, None)) is None:
        raise ValueError(
            "set_bc gives the right-hand side for a matrix, and there is no bilinear form on this "
            "space. Compile it first. To set the values of a solution, pass u.x.petsc_vec."
        )
    return sizes_of(workspace, form, rows)


def _check_sequence(
    ledger: Ledger,
    workspace: Workspace,
    named: Constraints,
    rows: Constraints,
    alpha: float,
    has_x0: bool,
) -> None:
    """Refuse two uses that are right only if a condition is a set of dofs with known values."""
    comm, free = rows.V.mesh.comm, ~rows.fixed.mask
    if not alpha and ledger.lifted.whole_values:
        lifted = [c for c in ledger.lifted.conditions if c in named.conditions]
        if anywhere(comm, workspace.constraints(rows.V, lifted).misfit(None)[free]):
            raise ValueError(
                "apply_lifting was given boundary values, and set_bc with alpha=0 drops them. They "
                "cannot be added to the solution afterwards. Give both calls the same alpha and x0."
            )
    ledger.lifted = ledger.lifted._replace(whole_values=False)
    if len(named.conditions) == len(rows.conditions):
        return
    if ledger.partly_set not in (None, (alpha, has_x0)):
        others = [c for c in rows.conditions if c not in named.conditions]
        if anywhere(comm, named.Q.reached & workspace.constraints(rows.V, others).Q.reached & free):
            raise ValueError(
                "Conditions that touch share rows, so set_bc must give them the same alpha and x0. "
                "Scale their values instead, and set all in one call."
            )
    ledger.partly_set = alpha, has_x0
