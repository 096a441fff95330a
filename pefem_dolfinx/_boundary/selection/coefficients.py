"""A function with one value in each region."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import default_scalar_type, fem

from ..._support.arrays import Array
from ..._support.parallel import collective
from .regions import UNTAGGED, Regions, RegionSet


class Entry(NamedTuple):
    """An item of the user's dict: its key as a message shows it, its regions and its value."""

    key: str
    tags: set[int]
    value: Array


def piecewise_constant(
    regions: Regions, values: Mapping[Any, npt.ArrayLike], default: npt.ArrayLike | None
) -> fem.Function:
    """Create the DG0 function of ``MeshData.coefficient``. Collective."""
    tags = sorted([*regions.tags, UNTAGGED]) if regions.has_untagged else regions.tags
    with collective(regions.mesh.comm):
        if not isinstance(values, Mapping):
            raise TypeError(
                f"values must be a dict from regions to values, not a {type(values).__name__}. "
                'Write, for instance, {"pin": 210e3, "sleeve": 70e3}.'
            )
        entries = [_entry(_shown(key), regions.find(key), value) for key, value in values.items()]
        rest = set(tags).difference(*(entry.tags for entry in entries))
        if default is not None:
            entries.append(_entry("default", rest, default))
        elif rest:
            raise ValueError(_missing(regions, rest))
        _check_shapes(entries)
        table = np.array([_value_in(regions, tag, entries) for tag in tags])
    shape = table.shape[1:]
    V = fem.functionspace(regions.mesh, ("DG", 0, shape) if shape else ("DG", 0))
    function = fem.Function(V)
    rows = table.reshape(len(tags), -1)[np.searchsorted(tags, regions.of_cells)]
    function.x.array.reshape(-1, rows.shape[1])[V.dofmap.list[:, 0]] = rows
    return function


def _shown(key: object) -> str:
    if isinstance(key, tuple):
        return f"({', '.join(map(_shown, key))})"
    return f"regions{key.tags}" if isinstance(key, RegionSet) else repr(key)


def _entry(key: str, tags: set[int], given: npt.ArrayLike) -> Entry:
    """Check a user's value, and convert it to the scalar type of DOLFINx."""
    try:
        value = np.asarray(given)
    except (TypeError, ValueError, NotImplementedError):
        value = np.asarray(None)
    if value.dtype.kind not in "biufc" or not value.size:
        raise TypeError(
            f"The value for {key} must be a number or an array of numbers, not {given!r}. For an "
            "expression that varies in a region, write a term with data.regions(...).dx."
        )
    if not np.isfinite(value).all():
        raise ValueError(f"The value for {key} is {given!r}. Give a finite value.")
    if not np.issubdtype(default_scalar_type, np.complexfloating):
        if value.imag.any():
            raise ValueError(f"The value for {key} is complex. Use a complex build of DOLFINx.")
        value = value.real
    return Entry(key, tags, value.astype(default_scalar_type))


def _missing(regions: Regions, rest: set[int]) -> str:
    """Return the message about the regions that have no value."""
    if rest == {UNTAGGED}:
        return "Some cells have no tag, and so no value. Pass default= for them."
    return (
        f"These regions have no value: {regions.listed(rest - {UNTAGGED})}. Add them to the dict, "
        "or pass default=."
    )


def _check_shapes(entries: list[Entry]) -> None:
    first = entries[0]
    for entry in entries:
        if entry.value.shape != first.value.shape:
            raise ValueError(
                f"The value for {first.key} has the shape {first.value.shape}, but that for "
                f"{entry.key} has {entry.value.shape}. Give all values one shape; an isotropic "
                "tensor is value * np.eye(n)."
            )


def _value_in(regions: Regions, tag: int, entries: list[Entry]) -> Array:
    """Return the value of the narrowest key that covers a region."""
    covering = [entry for entry in entries if tag in entry.tags]
    first, *others = [a for a in covering if not any(b.tags < a.tags for b in covering)]
    for other in others:
        if not np.array_equal(first.value, other.value):
            raise ValueError(
                f"The region {regions.listed([tag])} has two values, those for {first.key} and "
                f"{other.key}. Remove it from one of these keys."
            )
    return first.value
