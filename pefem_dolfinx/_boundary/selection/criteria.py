"""The criteria of ``MeshData.faces``.

Each criterion gives every face a *miss*, which is zero if the face meets the criterion. Otherwise
it says how far off the face is, so that an error can list the closest faces.
"""

from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._support.arrays import Array, norm, place
from ..._support.points import checked_point
from ..._support.tables import as_text, first_few
from .catalogue import Catalogue
from .face_set import FaceSet, table, titled
from .kinds import KINDS
from .traits import Traits

_LENGTH = 1e-3  # the tolerance for a coordinate, relative to the part's size
_RADIUS = 1e-2  # the relative tolerance for a radius
_ANGLE = np.radians(1)
_CANDIDATES = 5


def select(
    catalogue: Catalogue, names: dict[int, str], tags: Sequence[int | str], given: dict[str, Any]
) -> FaceSet:
    """Select the faces that meet all criteria and have one of the tags, if any. Collective."""
    given = {name: value for name, value in given.items() if value is not None}
    traits = catalogue.traits
    misses = [_MISSES[name](catalogue, value) for name, value in given.items() if name != "near"]
    if tags:
        misses.append(1.0 * ~np.isin(traits.tags, [_tag(traits, names, tag) for tag in tags]))
    miss = sum(misses, np.zeros(len(traits.tags)))
    chosen = miss == 0
    if not chosen.any():
        asked = [*map(repr, tags), *(f"{name}={_shown(value)}" for name, value in given.items())]
        closest = as_text(table(traits, names, _candidates(traits, miss)))
        raise ValueError(
            f"No face has {', '.join(asked)}. These come closest:\n{closest}\n"
            "print(data.faces()) lists all faces, and plot.faces(data) draws them."
        )
    if "near" in given:
        point = checked_point("near", given["near"], len(traits.low))
        chosen &= _nearest(catalogue, names, point, chosen)
    return FaceSet(catalogue, names, chosen)


def _tag(traits: Traits, names: dict[int, str], tag: int | str) -> int:
    """Check a user's tag or group name, and return the tag number."""
    if isinstance(tag, bool) or not isinstance(tag, Integral | str):
        raise TypeError(
            f"Expected a facet tag or the name of a group, not {tag!r}. Pass several as "
            "data.faces(3, 7), and a point as near=(x, y, z)."
        )
    known = sorted(set(traits.tags.tolist()) - {-1})
    number = {name: t for t, name in names.items()}.get(tag, tag) if isinstance(tag, str) else tag
    if number not in known:
        listed = first_few([titled(t, names) for t in known], 20)
        raise ValueError(
            f"No face of the outer boundary has the tag {tag!r}. "
            + (f"Their tags are {listed}. " if known else "None has a tag: select by position. ")
            + "For facets inside the mesh, use facet_tags.find or data.between."
        )
    return int(number)


def _kind(catalogue: Catalogue, kind: str) -> Array:
    kinds = KINDS[len(catalogue.traits.low)]
    if not isinstance(kind, str) or kind not in kinds:
        raise ValueError(f"On this mesh, kind must be one of {kinds}, not {kind!r}.")
    return 1.0 * (catalogue.traits.kinds != kind)


def _in_plane(axis: int) -> Callable[[Catalogue, float | str], Array]:
    """Return the criterion that a face lies in a plane perpendicular to a coordinate axis."""

    def miss(catalogue: Catalogue, value: float | str) -> Array:
        traits = catalogue.traits
        name = "xyz"[axis]
        if axis >= len(traits.low):
            raise ValueError("This mesh lies in the xy-plane. Select its sides with x= or y=.")
        low = traits.low[axis]
        high = traits.high[axis]
        if isinstance(value, str):
            value = {"min": low.min(), "max": high.max()}.get(value, value)
        at = _number(name, value, 'a coordinate, "min" or "max"')
        off = np.maximum(high - at, at - low) / traits.size
        # A tiny face is close to the plane in any orientation, so check its normal too.
        askew = ~(np.abs(traits.normals[axis]) > np.cos(_ANGLE))
        return _snapped(off + askew, _LENGTH, 1e-5 + (high - low) / traits.size)

    return miss


def _radius(catalogue: Catalogue, value: float) -> Array:
    radius = _number("radius", value, "a positive number")
    if radius <= 0:
        raise ValueError(f"radius must be positive, not {radius}. For a bore, add hole=True.")
    off = np.abs(np.log(catalogue.traits.radii / radius))
    return _snapped(off, _RADIUS, _RADIUS / 2 if catalogue.rough else 2e-4)


def _normal(catalogue: Catalogue, value: npt.ArrayLike) -> Array:
    direction = checked_point("normal", value, len(catalogue.traits.low))
    if np.asarray(value)[len(direction) :].any():
        raise ValueError(
            f"This mesh lies in the xy-plane, so normal must have z = 0, not {value!r}."
        )
    if not direction.any():
        raise ValueError("normal is zero. Give the direction that points out of the part.")
    off = norm(catalogue.traits.normals - direction[:, None] / norm(direction))
    return _snapped(off, _ANGLE, 1e-3)


def _hole(catalogue: Catalogue, value: bool) -> Array:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"hole must be True or False, not {value!r}. Give its size as radius=.")
    return 1.0 * (catalogue.traits.holes != value)


def _where(catalogue: Catalogue, marker: Callable[[Array], Array]) -> Array:
    if not callable(marker):
        raise TypeError(
            f"where must be a function of points, such as `lambda x: x[0] > 0`, not {marker!r}. "
            "For the face at a point, use near=."
        )
    return 1 - catalogue.share_marked(marker)


_MISSES: dict[str, Callable[[Catalogue, Any], Array]] = {
    "kind": _kind,
    **{name: _in_plane(axis) for axis, name in enumerate("xyz")},
    "radius": _radius,
    "normal": _normal,
    "hole": _hole,
    "where": _where,
}


def _snapped(off: Array, tolerance: float, noise: Array | float) -> Array:
    """Turn deviations into misses below two. Only the closest value within tolerance gets zero.

    So a rounded number finds its face, but does not select both sides of a thin sheet. Values
    within ``noise`` of the closest one count as equal to it.
    """
    miss = np.where(np.isnan(off), 1.5, np.tanh(off))
    return np.where(miss <= np.minimum(tolerance, miss.min() + noise), 0.0, miss)


def _nearest(catalogue: Catalogue, names: dict[int, str], point: Array, among: Array) -> Array:
    """Return a mask of the face nearest to a point and the rest of its surface. Collective."""
    traits = catalogue.traits
    distance, error = catalogue.distances(point, among)
    best = distance.argmin()
    whole = traits.wholes == traits.wholes[best]
    tied = distance - error <= distance[best] + error[best] + 1e-9 * traits.size
    if (tied & ~whole).any():
        raise ValueError(
            f"Several faces are equally near to {place(point)}:\n"
            f"{as_text(table(traits, names, np.flatnonzero(tied)[:_CANDIDATES]))}\n"
            "Give a point within the face and off its edges, or add a criterion such as kind=."
        )
    return whole


def _number(name: str, value: object, expected: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be {expected}, not {value!r}. Join selections with `|`.")
    return float(value)


def _shown(value: object) -> str:
    return "<function>" if callable(value) else repr(np.asarray(value).tolist())


def _candidates(traits: Traits, miss: Array) -> Array:
    """Return the faces with the smallest misses, listing only one of each set of similar faces."""
    order = np.argsort(traits.tags, kind="stable")
    kinds = np.unique(traits.kinds, return_inverse=True)[1]
    radii = np.nan_to_num(np.log(traits.radii).round(3))
    alike = np.column_stack([miss.round(6), kinds, radii, traits.holes])[order]
    return order[np.unique(alike, axis=0, return_index=True)[1][:_CANDIDATES]]
