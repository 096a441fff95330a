"""Vectors: ``create_vector`` and ``assemble_vector``."""

from collections.abc import Sequence
from functools import singledispatch
from typing import TypeAlias

from petsc4py import PETSc

from dolfinx import fem
from dolfinx.fem import petsc

from .._assembly.algebra.layout import plain_parts
from .._assembly.analysis.blocks import as_list
from .._assembly.warnings.data import warn_of_cut_off_loads
from .form import AnyForm, Packed, are_ours, free_form, unpack_forms
from .state.pieces import check_size, pieces

Linear: TypeAlias = AnyForm | Sequence[AnyForm]


def create_vector(
    V: fem.FunctionSpace | Sequence[fem.FunctionSpace | None], /, kind: str | None = None
) -> PETSc.Vec:
    """A vector with ghosts, just as DOLFINx makes it. Collective.

    Args:
        V: A space, or one for each block, as from ``fem.extract_function_spaces(L)``.
        kind: For blocks, ``"mpi"`` or ``"nest"``.
    """
    return petsc.create_vector(V, kind)


@singledispatch
def assemble_vector(
    L: Linear, constants: Packed = None, coeffs: Packed = None, kind: str | None = None
) -> PETSc.Vec:
    """Assemble linear forms into a new vector, or add them to ``b`` if that comes first.

    Collective. Our forms add to owned entries only, so the usual ``ghostUpdate`` changes nothing.

    Args:
        L: A compiled form, or a list of them.
        constants: Packed constants, for forms of DOLFINx only.
        coeffs: Packed coefficients, likewise.
        kind: As for :func:`create_vector`.
    """
    if not are_ours(L):
        return _noted_as_plain(petsc.assemble_vector(L, constants, coeffs, kind), L)
    unpack_forms(L, 1, constants, coeffs)
    if None in as_list(L):
        raise ValueError(
            "A block that is None has no space to make a vector for. Compile a ufl.ZeroBaseForm "
            "for it, or pass a vector from create_vector first."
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
    if not are_ours(L):
        return _noted_as_plain(petsc.assemble_vector(b, L, constants, coeffs), L)
    workspace, given = unpack_forms(L, 1, constants, coeffs)
    measures = workspace.measures
    setting = workspace.setting(given)
    forms = [free_form(item) for item in as_list(L)]
    blocks = pieces(b, len(forms), [form and form.spaces[0] for form in forms])
    workspace.use_materials(*(form.spaces[0] for form in given))
    measures.load(f for form in given for f in form.functions)
    for piece, form in zip(blocks, forms, strict=True):
        if form is None:
            continue
        V = form.spaces[0]
        check_size(piece, V)
        piece.ledger.note_form(form, workspace.memory(V))
        if form.prepared is not None:
            if form.setting is None:
                warn_of_cut_off_loads(form.prepared, measures)
            free = workspace.constraints(V, [])
            workspace.note_assembly(form, setting, free)
            piece.add(free.join(form.extended(setting, free).vector()))
    b.stateIncrease()
    return b


def _noted_as_plain(b: PETSc.Vec, L: Linear) -> PETSc.Vec:
    """Let ``apply_lifting`` know that a form without boundary terms went into a vector."""
    for piece in pieces(b, len(as_list(L))):
        piece.ledger.note_plain_form()
    return b
