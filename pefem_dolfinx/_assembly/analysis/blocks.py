"""A single form and a nested list of forms, as one kind of thing."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias, TypeVar

import ufl
from dolfinx import fem

T = TypeVar("T")

MaybeForm: TypeAlias = ufl.Form | ufl.ZeroBaseForm | int | None
"""A form, or one of the ways to write no form."""

Linear: TypeAlias = MaybeForm | Sequence[MaybeForm]
Bilinear: TypeAlias = MaybeForm | Sequence[Sequence[MaybeForm]]


def is_blocked(forms: object) -> bool:
    """Whether forms came as a list."""
    return isinstance(forms, Sequence)


def as_list(forms: T | Sequence[T]) -> list[T]:
    """One item for each block."""
    return list(forms) if isinstance(forms, Sequence) else [forms]


def as_table(forms: T | Sequence[Sequence[T]]) -> list[list[T]]:
    """The blocks of a bilinear form, row by row."""
    if not isinstance(forms, Sequence):
        return [[forms]]
    if not forms or any(not isinstance(r, Sequence) or len(r) != len(forms[0]) for r in forms):
        raise ValueError(
            "A block form must be a list of lists of one length. Use None for a zero block."
        )
    return [list(row) for row in forms]


def flattened(items: object) -> list:
    """What lists of any depth hold."""
    if isinstance(items, Sequence) and not isinstance(items, str):
        return [item for part in items for item in flattened(part)]
    return [items]


def is_zero(form: object) -> bool:
    """Whether this is one of the ways to write no form."""
    return (
        form is None
        or isinstance(form, ufl.ZeroBaseForm)
        or (isinstance(form, ufl.Form) and form.empty())
        or (isinstance(form, int) and form == 0)
    )


def nonzero(forms: object) -> list[ufl.Form]:
    """The UFL forms in lists of any depth."""
    return [form for form in flattened(forms) if isinstance(form, ufl.Form) and not form.empty()]


def check_rank(form: object, rank: int) -> ufl.Form:
    """Refuse what is not a UFL form with this many arguments."""
    if isinstance(form, ufl.Form) and len(form.arguments()) == rank:
        return form
    found = type(form).__name__
    if isinstance(form, ufl.Form):
        found = f"form with {len(form.arguments())} arguments"
    elif isinstance(form, fem.Form) or hasattr(form, "function_spaces"):
        found = "compiled form"
    raise ValueError(
        f"Expected a {'bilinear' if rank == 2 else 'linear'} UFL form, not a {found}. Pass forms "
        "as written, without fem.form, and split block forms with ufl.extract_blocks."
    )


def by_block(forms: Linear | Bilinear) -> Iterator[tuple[tuple[int, int], ufl.Form]]:
    """The forms that are not zero, with their row and their column."""
    for i, row in enumerate(as_list(forms)):
        for j, entry in enumerate(as_list(row)):
            yield from (((i, j), form) for form in nonzero(entry))
