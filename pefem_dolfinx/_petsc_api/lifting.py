"""``apply_lifting``: the part of a right-hand side that comes from known boundary values.

This package's conditions keep their columns in the matrix, so nothing is lifted for them. DOLFINx's
conditions are lifted as in DOLFINx, but with the boundary terms of the form included. In the
symmetric form, all conditions are lifted.
"""

from collections.abc import Sequence

from petsc4py import PETSc

from dolfinx import fem
from dolfinx.fem import petsc

from .._assembly.algebra.pieces import Piece, check_size, pieces
from .._assembly.analysis.blocks import flattened, is_blocked
from .._assembly.conditions.condition import GivenCondition, unpack_conditions
from .._assembly.conditions.constraints import Constraints
from .._assembly.forms import ExtendedForm
from .._assembly.symmetric.form import SymmetricForm
from .._support.parallel import anywhere
from .._support.reporting import warn
from .form import AnyForm, Packed, are_ours, free_forms, unpack_forms
from .matrices import refuse_ours
from .state.ledger import Applied, Ledger, ledger_of
from .state.memory import FreeForm
from .state.workspace import Workspace
from .symmetric import check_degree, lifted_weak_values


def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[AnyForm] | Sequence[Sequence[AnyForm]],
    bcs: Sequence[Sequence[GivenCondition]] | None,
    x0: Sequence[PETSc.Vec] | PETSc.Vec | None = None,
    alpha: float = 1,
    constants: Packed = None,
    coeffs: Packed = None,
) -> None:
    """Modify a right-hand side for the boundary conditions, before :func:`set_bc`. Collective.

    For DOLFINx's conditions it computes ``b −= alpha A (g − x0)`` as DOLFINx does, where ``A`` is
    the matrix of ``a`` with its boundary terms. This package's conditions keep their columns in the
    matrix, so nothing is subtracted for them, except in the :doc:`symmetric form </symmetric>`. The
    call also tells :func:`set_bc` that ``b`` is a right-hand side, and which forms and conditions
    it belongs to.

    Args:
        b: The vector, which is changed in place.
        a: A list of compiled bilinear forms, or a list of lists of them for a block vector.
        bcs: For each column of ``a``, a list of the conditions on its trial space.
        x0: The state that the unknown is added to, such as the current Newton iterate. Give one
            vector for each column of ``a``, or one block vector. By default it is zero.
        alpha: The factor in the unknown's boundary value, ``alpha (g − x0)``. Pass the same
            ``alpha`` and ``x0`` to :func:`set_bc`.
        constants: Packed constants. They are accepted only with DOLFINx forms.
        coeffs: Packed coefficients. They are accepted only with DOLFINx forms.

    Raises:
        TypeError: If ``a`` is not a list of compiled forms, ``bcs`` is not a list of lists, or a
            DOLFINx form is combined with this package's forms or conditions.
        ValueError: If the blocks or sizes of ``b``, ``a``, ``bcs`` and ``x0`` do not match, the
            forms differ in ``boundary`` or ``natural``, or packed data are not accepted.
    """
    if not is_blocked(a) or not all(map(is_blocked, bcs or ())):
        raise TypeError("a must be a list, and bcs a list of lists: apply_lifting(b, [a], [bcs]).")
    conditions = [unpack_conditions(column) for column in bcs or ()]
    if not are_ours(a):
        refuse_ours(flattened(conditions))
        petsc.apply_lifting(b, a, bcs, x0, alpha, constants, coeffs)
        return
    workspace, given = unpack_forms(a, 2, constants, coeffs)
    table = [flattened(free_forms(row)) for row in (a if is_blocked(a[0]) else [a])]
    count = len(table[0])
    if any(len(row) != count for row in table) or (bcs is not None and len(bcs) != count):
        raise ValueError(f"a has {count} columns, so each row of it and bcs need {count} entries.")
    tests = [_space(row, 0) for row in table]
    trials = [_space(column, 1) for column in zip(*table, strict=True)]
    conditions = conditions or [[]] * count
    states = _states(x0, trials)
    values = [
        None if V is None else _known_values(workspace.constraints(V, on), state, alpha)
        for V, on, state in zip(trials, conditions, states, strict=True)
    ]
    setting = workspace.setting(given)
    workspace.use_materials(*(V for V in (*tests, *trials) if V is not None))
    for piece, V, row in zip(pieces(b, len(table), tests), tests, table, strict=True):
        if V is None:
            continue
        check_size(piece, V)
        ledger = ledger_of(piece)
        rows = workspace.constraints(V, flattened(conditions))
        added = []
        for form, known, on, state in zip(row, values, conditions, states, strict=True):
            if form is None or form.prepared is None:
                continue
            terms = rows if form.conditions is None else workspace.declared(form)
            extended = workspace.extended(form, setting, terms, flattened(conditions))
            _check_ledger(ledger, workspace, form, extended)
            changes = [] if known is None else [workspace.assembler.lifting(extended, known)]
            if isinstance(extended, SymmetricForm):
                check_degree(ledger, form)
                workspace.memory(V).multiplying.discard(form)
                changes.append(lifted_weak_values(extended, on, state, alpha))
            for change in changes:
                rows.Q.remove(rows.join(change))
                piece.add(change)
                added.append(change[: rows.dofs.owned])
        diagonal = next((form for form in row if form and form.spaces[1] == V), None)
        ledger.memory = workspace.memory(V)
        ledger.note_lifting(rows.conditions, diagonal, bool(alpha) and x0 is None, added)
        if added:
            workspace.history.appendleft(
                (ledger.memory, Applied.without_calls(piece, ledger.lifted))
            )
    b.stateIncrease()


def _known_values(on: Constraints, x0: Piece | None, alpha: float) -> fem.Function | None:
    """Return ``alpha (g − x0)`` at the dofs that conditions set, or ``None`` if it is zero."""
    if on.dolfinx_bcs.is_empty:
        return None
    values = fem.Function(on.V)
    on.dolfinx_bcs.write(values.x.array)
    if x0 is not None:
        values.x.array[:] -= on.dolfinx_bcs.mask * x0.as_function(on.V).x.array
    values.x.array[:] *= alpha
    values.x.scatter_forward()
    return values if anywhere(on.V.mesh.comm, values.x.array != 0) else None


def _space(forms: Sequence[FreeForm | None], side: int) -> fem.FunctionSpace | None:
    """Return the test space (``side`` 0) or the trial space (1) of the first form that is given."""
    return next((form.spaces[side] for form in forms if form is not None), None)


def _states(
    x0: Sequence[PETSc.Vec] | PETSc.Vec | None, spaces: Sequence[fem.FunctionSpace | None]
) -> Sequence[Piece | None]:
    """Split ``x0`` into one piece for each block column."""
    if isinstance(x0, PETSc.Vec):
        return pieces(x0, len(spaces), spaces)
    if not x0:
        return [None] * len(spaces)
    if len(x0) != len(spaces):
        raise ValueError(f"a has {len(spaces)} columns, so x0 needs as many vectors.")
    return [pieces(x, 1)[0] for x in x0]


def _check_ledger(
    ledger: Ledger, workspace: Workspace, form: FreeForm, extended: ExtendedForm
) -> None:
    """Check that the vector was assembled with the same boundary and ``natural`` as ``form``.

    A vector from a DOLFINx form gives a warning, and any other mismatch raises ``ValueError``.
    """
    if ledger.assembled == "DOLFINx's":
        if anywhere(form.spaces[0].mesh.comm, extended.has_terms):
            warn(
                "The vector was assembled from a form of DOLFINx, which lacks the boundary terms "
                "that the matrix has, so the solution converges as h². Compile the linear form "
                "with pefem_dolfinx.form(L, boundary=...)."
            )
    elif ledger.assembled == "ours":
        same_boundary = ledger.memory in workspace.memories()
        if not same_boundary or ledger.natural != form.natural:
            raise ValueError(
                "The linear and the bilinear form need the same boundary and natural=."
            )
