"""Turn the user's argument ``periodic`` into motions."""

from collections.abc import Callable, Iterable
from functools import cache, reduce
from numbers import Real
from operator import or_
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..._support.arrays import Array, place
from ..facets import facet_mask
from ..mesh_data import MeshData
from ..selection.face_set import FaceSet
from ..true_boundary import unpack
from .congruence import FaceRule, motion_between, true_surface
from .matrices import as_matrix, is_rigid

Periodic = str | Iterable[Any] | None
"""The argument ``periodic`` of ``read_cad`` and ``refine``."""

_AXES = "xyz"
_USAGE = (
    'periodic takes axes such as "xy", or a list of translations, 4 × 4 matrices and pairs of '
    'faces, such as [(0, 0, 2.5), ("right", "left"), ([7], [9])]. Tags go into lists, because bare '
    "numbers are a translation."
)


class Period(NamedTuple):
    """A motion that the user has asked for, as a 4 × 4 matrix, and its name in messages."""

    motion: Array
    name: str


def periods_of(periodic: Periodic, sample: Callable[[], MeshData]) -> list[Period]:
    """Check the argument, and find its motions. Collective.

    ``sample`` returns a mesh of the part. It is called once, if axes, tags or names need it.
    """
    sample = cache(sample)
    return [_period(entry, sample) for entry in _entries(periodic)]


def _entries(periodic: Any) -> list[Any]:
    """Return the entries of the argument, which may also be one entry by itself."""
    if periodic is None:
        return []
    if not isinstance(periodic, Iterable):
        raise ValueError(f"{_USAGE} It got {periodic!r}.")
    entries = list(periodic)
    if isinstance(periodic, str) and not all(map(_is_an_axis, entries)):
        raise ValueError(f"{_USAGE} It got {periodic!r}.")
    are_faces = [isinstance(item, str | FaceSet) and not _is_an_axis(item) for item in entries]
    is_one = _are_numbers(entries) or _is_a_matrix(entries) or are_faces == [True, True]
    return [entries] if is_one else entries


def _is_an_axis(item: object) -> bool:
    return isinstance(item, str) and item in tuple(_AXES)


def _is_a_list(item: object) -> bool:
    return isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim > 0)


def _are_numbers(item: Any) -> bool:
    return _is_a_list(item) and len(item) > 0 and all(isinstance(one, Real) for one in item)


def _is_a_matrix(item: Any) -> bool:
    return len(item) == 4 and all(_are_numbers(row) and len(row) == 4 for row in item)


def _period(entry: Any, sample: Callable[[], MeshData]) -> Period:
    """Return the period of one entry. Collective."""
    if _is_an_axis(entry):
        return _along(_AXES.index(entry), sample())
    if _are_numbers(entry) and len(entry) in (2, 3):
        return _translation(np.array(entry, dtype=np.float64))
    if _is_a_list(entry) and _is_a_matrix(entry):
        if not is_rigid(matrix := np.array(entry, dtype=np.float64), 3):
            raise ValueError(
                f"The matrix {matrix.tolist()} in periodic is not a rigid motion. It must have a "
                "rotation in its upper left 3 × 3 block, and the last row (0, 0, 0, 1)."
            )
        return Period(matrix, f"the motion {matrix.round(6).tolist()}")
    if _is_a_list(entry) and len(entry) == 2 and not _are_numbers(entry):
        return _between(*(_surface(faces, sample) for faces in entry))
    raise ValueError(f"{_USAGE} It got the entry {entry!r}.")


def _translation(shift: Array) -> Period:
    if not (np.isfinite(shift).all() and shift.any()):
        raise ValueError(f"A translation in periodic must be finite and not zero, unlike {shift}.")
    return Period(as_matrix(np.eye(len(shift)), shift), f"the translation {place(shift)}")


def _along(axis: int, data: MeshData) -> Period:
    """Return the translation by the width of a mesh along an axis. Collective."""
    msh = data.mesh
    if axis >= msh.topology.dim:
        raise ValueError('periodic has the axis "z", but the mesh is 2D. Leave that axis out.')
    x = unpack(data.boundary).origin[0].mesh.geometry.x[:, axis]
    high = msh.comm.allreduce(x.max(initial=-np.inf), MPI.MAX)
    low = msh.comm.allreduce(x.min(initial=np.inf), MPI.MIN)
    return _translation((high - low) * np.eye(msh.topology.dim)[axis])


def _surface(faces: Any, sample: Callable[[], MeshData]) -> FaceRule:
    """Return the true surface of one side of a pair. Collective."""
    if isinstance(faces, np.ndarray):
        eta = unpack(sample().boundary).eta.unmoved
        return true_surface(eta, np.flatnonzero(facet_mask(eta.facets.mesh, faces)))
    items = list(faces) if _is_a_list(faces) else [faces]
    if not items:
        raise ValueError("A pair in periodic has an empty list of faces. Name the faces of both.")
    sets = [item if isinstance(item, FaceSet) else sample().faces(item) for item in items]
    union = reduce(or_, sets)
    return true_surface(union._catalogue.eta, union._index)


def _between(target: FaceRule, source: FaceRule) -> Period:
    """Return the motion between the two sides of a pair. Collective."""
    gdim = source.eta.facets.tdim
    places = " and ".join(place(side.centroid[:gdim]) for side in (target, source))
    if (motion := motion_between(source, target)) is None:
        raise ValueError(
            f"The periodic faces around {places} are not congruent: no translation or rotation "
            f"puts one against the other. Their sizes are {target.area:.6g} and "
            f"{source.area:.6g}. Name all faces of both sides, and let every hole or inclusion "
            "that crosses one side cross the other too."
        )
    return Period(motion, f"the motion between the faces around {places}")
