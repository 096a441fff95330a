"""Helpers that treat a single form and a nested list of block forms alike.

Where they return forms, a form from ``pefem_dolfinx.form`` is replaced by its UFL form.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import ufl
from dolfinx import fem

if TYPE_CHECKING:
    from ..._boundary.record import BoundaryRecord
    from ..conditions.condition import AnyCondition
    from ..interior.prepared import Compiler

T = TypeVar("T")


class FormSource(NamedTuple):
    """The arguments with which ``pefem_dolfinx.form`` compiled one form."""

    form: ufl.Form
    boundary: "BoundaryRecord"
    natural: str
    conditions: "tuple[AnyCondition, ...] | None"
    compiler: "Compiler"


class CompiledForm:
    """The base class of the forms from ``pefem_dolfinx.form``, which problems accept too."""

    def __init__(self, source: FormSource) -> None:
        self._source = source


MaybeForm: TypeAlias = ufl.Form | ufl.ZeroBaseForm | CompiledForm | int | None
"""A form, or any of the ways to write a zero form."""

Linear: TypeAlias = MaybeForm | Sequence[MaybeForm]
Bilinear: TypeAlias = MaybeForm | Sequence[Sequence[MaybeForm]]


def sources_of(forms: object) -> list[FormSource]:
    """Return the source of each compiled form in arbitrarily nested lists."""
    return [form._source for form in flattened(forms) if isinstance(form, CompiledForm)]


def uncompiled(forms: Any) -> Any:
    """Replace each compiled form by its UFL form, in a single form or in nested lists."""
    if isinstance(forms, Sequence) and not isinstance(forms, str):
        return [uncompiled(part) for part in forms]
    return forms._source.form if isinstance(forms, CompiledForm) else forms


def is_blocked(forms: object) -> bool:
    """Return whether the forms were given as a list of blocks."""
    return isinstance(forms, Sequence)


def as_list(forms: T | Sequence[T]) -> list[T]:
    """Return a list with one item for each block. A single item counts as one block."""
    return uncompiled(forms if isinstance(forms, Sequence) else [forms])


def as_table(forms: T | Sequence[Sequence[T]]) -> list[list[T]]:
    """Return the blocks of a bilinear form as a list of rows."""
    if not isinstance(forms, Sequence):
        return [[uncompiled(forms)]]
    if not forms or any(not isinstance(r, Sequence) or len(r) != len(forms[0]) for r in forms):
        raise ValueError(
            "A block form must be a list of lists, with the same number of blocks in each row. Use "
            "None for a zero block."
        )
    return uncompiled(forms)


def flattened(items: object) -> list:
    """Return the items of arbitrarily nested lists as one flat list."""
    if isinstance(items, Sequence) and not isinstance(items, str):
        return [item for part in items for item in flattened(part)]
    return [items]


def is_zero(form: object) -> bool:
    """Return whether ``form`` is ``None``, ``0``, an empty form or a ``ZeroBaseForm``."""
    return (
        form is None
        or isinstance(form, ufl.ZeroBaseForm)
        or (isinstance(form, ufl.Form) and form.empty())
        or (isinstance(form, int) and form == 0)
    )


def nonzero(forms: object) -> list[ufl.Form]:
    """Return the non-empty UFL forms in arbitrarily nested lists."""
    found = flattened(uncompiled(forms))
    return [form for form in found if isinstance(form, ufl.Form) and not form.empty()]


def check_rank(form: object, rank: int) -> ufl.Form:
    """Return ``form`` if it is a UFL form with ``rank`` arguments. Otherwise raise ValueError."""
    if isinstance(form, ufl.Form) and len(form.arguments()) == rank:
        return form
    found = type(form).__name__
    if isinstance(form, ufl.Form):
        found = f"form with {len(form.arguments())} argument(s)"
    elif isinstance(form, fem.Form):
        found = "compiled form of DOLFINx"
    raise ValueError(
        f"Expected a {'bilinear' if rank == 2 else 'linear'} UFL form, not a {found}. Pass the UFL "
        "form itself, without fem.form, and split a block form with ufl.extract_blocks."
    )


def by_block(forms: Linear | Bilinear) -> Iterator[tuple[tuple[int, int], ufl.Form]]:
    """Yield ``((row, column), form)`` for each nonzero block."""
    for i, row in enumerate(as_list(forms)):
        for j, entry in enumerate(as_list(row)):
            yield from (((i, j), form) for form in nonzero(entry))
