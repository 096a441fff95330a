"""Reword a ``Misfit`` in terms of CAD faces, since the user of a reader never gave a shape."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._boundary.facets import Facets
from ..._boundary.mapping.faces import Misfit
from ..._support.arrays import Array, norm, place


def in_words(misfit: Misfit, facets: Facets, tags: Array) -> str:
    """Describe a misfit, and name the face at which it occurs. Collective.

    ``tags`` contains the tag of each facet, or -1 if it has none.
    """
    apart = norm(facets.vertices.mean(2) - misfit.where[:, None])
    mine = (apart.min(), int(tags[apart.argmin()])) if len(apart) else (np.inf, -1)
    tag = min(facets.mesh.comm.allgather(mine))[1]
    face = f"face {tag}" if tag >= 0 else "a face"
    return f"{face} does not fit its facets near {place(misfit.where)}, since {misfit.cause}"


@contextmanager
def naming_the_face(label: str, facets: Facets, tags: Array) -> Iterator[None]:
    """Convert a ``Misfit`` into a ``ValueError`` that names the file and the face. Collective.

    This is for the readers that cannot mesh again. ``label`` is the name of the file.
    """
    try:
        yield
    except Misfit as misfit:
        raise ValueError(
            f"{label}: {in_words(misfit, facets, tags)}. Mesh with smaller cells there, or let "
            "read_cad do that. If the mesh and the CAD geometry come from different files, check "
            "that they describe the same part."
        ) from None
