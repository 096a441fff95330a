"""Vectors: ``create_vector`` and ``assemble_vector``."""

from collections.abc import Sequence
from functools import singledispatch
from typing import TypeAlias

from petsc4py import PETSc

from dolfinx import fem
from dolfinx.fem import petsc

from .._assembly.algebra.layout import plain_parts
from .._assembly.algebra.pieces import check_size, count_blocks, pieces
from .._assembly.analysis.blocks import as_list
from .form import AnyForm, Packed, are_ours, free_forms, unpack_forms
from .state.ledger import ledger_of

Linear: TypeAlias = AnyForm | Sequence[AnyForm]


def create_vector(
    V: fem.FunctionSpace | Sequence[fem.FunctionSpace | None], /, kind: str | None = None
) -> PETSc.Vec:
    """Create a ghosted PETSc vector for one or several spaces, as DOLFINx does. Collective.

    Args:
        V: A function space, or a list with one for each block, such as the result of
            ``fem.extract_function_spaces(L)``.
        kind: The layout of a block vector: ``"mpi"`` or ``"nest"``.

    Returns:
        The new vector.
    """
    b = petsc.create_vector(V, kind)
    pieces(b, count_blocks(b))  # so that its copies know their blocks too
    return b


@singledispatch
def assemble_vector(
    L: Linear, constants: Packed = None, coeffs: Packed = None, kind: str | None = None
) -> PETSc.Vec:
    """Assemble linear forms into a vector, including their boundary terms. Collective.

    ``assemble_vector(L)`` creates a new vector. ``assemble_vector(b, L)`` adds to the vector ``b``,
    without zeroing it first. Forms from :func:`pefem_dolfinx.form` add to owned entries only, so
    the reverse ``ghostUpdate`` that DOLFINx needs is harmless but unnecessary for them.

    Args:
        L: A compiled linear form, or a list of them for a block vector.
        constants: Packed constants. They are accepted only with DOLFINx forms.
        coeffs: Packed coefficients. They are accepted only with DOLFINx forms.
        kind: The layout of a new block vector: ``"mpi"`` or ``"nest"``.

    Returns:
        The assembled vector. Boundary conditions are not applied to it: see :func:`apply_lifting`
        and :func:`set_bc`.

    Raises:
        TypeError: If a form is not compiled, or DOLFINx forms are mixed with this package's.
        ValueError: If a form is not linear, the forms differ in ``boundary`` or ``natural``, or
            packed data are not accepted. Also if ``b`` does not match the forms, or a block of a
            new vector is ``None``.
    """
    if not are_ours(L):
        return _noted_as_plain(petsc.assemble_vector(L, constants, coeffs, kind), L)
    unpack_forms(L, 1, constants, coeffs)
    if None in as_list(free_forms(L)):
        raise ValueError(
            "A block of L is None, so its space is unknown and the vector cannot be created. "
            "Compile a ufl.ZeroBaseForm for that block, or call assemble_vector(b, L) with a "
            "vector b from create_vector."
        )
    b = create_vector(fem.extract_function_spaces(L), kind)
    for part in plain_parts(b):
        with part.localForm() as with_ghosts:
            with_ghosts.set(0)
    return _add_to_vector(b, L)


@assemble_vector.register(PETSc.Vec)
def _add_to_vector(
    b: PETSc.Vec, L: Linear, constants: Packed = None, coeffs: Packed = None
) -> PETSc.Vec:
    """Add linear forms to an existing vector. This is ``assemble_vector(b, L)``."""
    if not are_ours(L):
        return _noted_as_plain(petsc.assemble_vector(b, L, constants, coeffs), L)
    workspace, given = unpack_forms(L, 1, constants, coeffs)
    setting = workspace.setting(given)
    forms = as_list(free_forms(L))
    blocks = pieces(b, len(forms), [form and form.spaces[0] for form in forms])
    workspace.use_materials(*(form.spaces[0] for form in given))
    for piece, form in zip(blocks, forms, strict=True):
        if form is None:
            continue
        V = form.spaces[0]
        check_size(piece, V)
        ledger_of(piece).note_form(form, workspace.memory(V))
        if form.prepared is not None:
            rows = workspace.declared(form)
            workspace.note_assembly(form, setting, rows)
            (load,) = workspace.assembler.vectors([workspace.extended(form, setting, rows)])
            piece.add(rows.join(load))
    b.stateIncrease()
    return b


def _noted_as_plain(b: PETSc.Vec, L: Linear) -> PETSc.Vec:
    """Record, for ``apply_lifting``, that a form without boundary terms went into ``b``."""
    for piece in pieces(b, len(as_list(L))):
        ledger_of(piece).note_plain_form()
    return b
