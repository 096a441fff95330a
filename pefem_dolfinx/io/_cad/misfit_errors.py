"""Speak of a CAD face that does not fit, and not of a shape that the user never gave."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._boundary.facets import Facets
from ..._boundary.mapping.faces import Misfit
from ..._support.arrays import Array, norm, place


def in_words(misfit: Misfit, facets: Facets, tags: Array) -> str:
    """What is wrong, and at which face. ``tags`` has that of each facet, or -1. Collective."""
    apart = norm(facets.vertices.mean(2) - misfit.where[:, None])
    mine = (apart.min(), int(tags[apart.argmin()])) if len(apart) else (np.inf, -1)
    tag = min(facets.mesh.comm.allgather(mine))[1]
    face = f"face {tag}" if tag >= 0 else "a face"
    return f"{face} does not fit its facets near {place(misfit.where)}, since {misfit.cause}"


@contextmanager
def naming_the_face(label: str, facets: Facets, tags: Array) -> Iterator[None]:
    """For a reader that cannot mesh again. ``label`` names its file. Collective."""
    try:
        yield
    except Misfit as misfit:
        raise ValueError(
            f"{label}: {in_words(misfit, facets, tags)}. Mesh with smaller cells there, or let "
            "read_cad do that. If mesh and CAD come from different files, check that they are "
            "one part."
        ) from None
