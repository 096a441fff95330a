"""The selection of faces that ``MeshData.faces`` returns."""

import zlib
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ..._support.arrays import Array, place
from ..._support.tables import Tabular
from .catalogue import Catalogue
from .traits import Traits

# Subdomain ids start far above any tag, since a ds(tag) without subdomain data uses the data of the
# other ds terms in its form.
FIRST_ID = 2**30


class FaceSet(Tabular):
    """A set of faces of the outer boundary, selected by :meth:`MeshData.faces`.

    Pass it as the ``facets`` of a boundary condition or of ``reaction``, or integrate over it with
    :attr:`ds`. ``a | b`` is the union of two sets, ``a - b`` is their difference, and ``len(a)`` is
    the number of faces. Print a set, or display it in Jupyter, for a table of its faces. None of
    these operations is collective.

    ``|`` and ``-`` raise ``ValueError`` if the sets belong to different meshes or boundaries, and
    ``-`` also if no face is left.
    """

    def __init__(self, catalogue: Catalogue, names: dict[int, str], chosen: Array) -> None:
        self._catalogue = catalogue
        self._names = names
        self._chosen = chosen

    @property
    def mesh(self) -> Mesh:
        """The mesh that the faces were selected on."""
        return self._catalogue.eta.facets.mesh

    @property
    def facets(self) -> Array:
        """The sorted indices of the facets of these faces that this rank owns."""
        return self._catalogue.eta.facets.indices[self._index]

    @property
    def tags(self) -> tuple[int, ...]:
        """The sorted facet tags of these faces. Other faces may have the same tags."""
        return tuple(sorted(set(self._catalogue.traits.tags[self._chosen].tolist()) - {-1}))

    @property
    def ds(self) -> ufl.Measure:
        """The UFL measure over these faces. A form may mix several with other ``ds`` terms."""
        facets = self._catalogue.eta.facets
        domains = self._catalogue.domains
        # The id depends only on the faces, so all ranks agree on it, whichever other measures each
        # rank has created.
        number = FIRST_ID + zlib.crc32(self._chosen.tobytes()) % FIRST_ID
        if number not in dict(domains):
            pairs = np.column_stack([facets.cells, facets.local])[self._index]
            domains.append((number, pairs.ravel()))
        return ufl.Measure("ds", facets.mesh, subdomain_id=number, subdomain_data=domains)

    @property
    def _index(self) -> Array:
        """The positions of the selected facets among the boundary's facets."""
        return self._catalogue.outer[self._chosen[self._catalogue.faces]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.facets, dtype=dtype)

    def __len__(self) -> int:
        return int(self._chosen.sum())

    def __or__(self, other: "FaceSet") -> "FaceSet":
        return FaceSet(self._catalogue, self._names, self._chosen | mask_of(other, self._catalogue))

    def __sub__(self, other: "FaceSet") -> "FaceSet":
        left = self._chosen & ~mask_of(other, self._catalogue)
        if not left.any():
            raise ValueError("No face is left: the second set contains all faces of the first.")
        return FaceSet(self._catalogue, self._names, left)

    def _table(self) -> list[list[str]]:
        traits = self._catalogue.traits
        faces = np.flatnonzero(self._chosen)
        order = np.lexsort([*_rounded(traits, traits.centres[::-1, faces]), traits.tags[faces]])
        return table(traits, self._names, faces[order])


def mask_of(faces: FaceSet, catalogue: Catalogue) -> Array:
    """Check that a user's set belongs to a catalogue, and return the mask of its faces."""
    if not isinstance(faces, FaceSet):
        raise TypeError(
            f"Expected faces, not a {type(faces).__name__}. Select them with data.faces(...), "
            "which takes tags and the names of groups too."
        )
    if faces._catalogue is not catalogue:
        raise ValueError(
            "These faces belong to another mesh or boundary. After refine, split_regions or "
            "symmetrize, select them again from the result."
        )
    return faces._chosen


def table(traits: Traits, names: dict[int, str], faces: Array) -> list[list[str]]:
    """Return the rows of a table of faces: the headings, and then one row for each face."""
    lines = [["tag", "kind", "radius", "centre", "normal"]]
    for face in faces.tolist():
        tag = traits.tags[face]
        radius = traits.radii[face]
        normal = traits.normals[:, face]
        lines.append(
            [
                "-" if tag < 0 else titled(tag, names),
                traits.kinds[face] + (" (hole)" if traits.holes[face] else ""),
                "-" if np.isnan(radius) else f"{radius:.5g}",
                place(_rounded(traits, traits.centres[:, face])),
                "-" if np.isnan(normal[0]) else place(normal.round(3)),
            ]
        )
    return lines


def titled(tag: int, names: dict[int, str]) -> str:
    """Format a tag, followed by its name if it has one."""
    return f"{tag}: {names[tag]}" if tag in names else str(tag)


def _rounded(traits: Traits, x: Array) -> Array:
    """Round coordinates to the digits that a selection needs. Adding zero turns -0 into 0."""
    return x.round(3 - int(np.floor(np.log10(traits.size / 2)))) + 0.0
