"""Refuse the cells of another program's mesh on which DOLFINx would crash or miscount."""

import numpy as np

from ..._support import simplex
from ..._support.arrays import dot, edge_vectors, norm, perpendicular, place
from .entities import entity_numbers
from .extract import Extracted


def check_simplices(data: Extracted) -> None:
    """Raise an error if a cell has no volume, or if a facet has more than two cells."""
    cells = data.elements[data.tdim].vertices
    edges = edge_vectors(data.x.T[:, cells])  # (tdim, gdim, cells)
    volumes = np.abs(dot(edges[0], perpendicular(edges[1:])))
    is_flat = volumes <= np.finfo(float).eps * np.prod([norm(edge) for edge in edges], axis=0)
    if is_flat.any():
        raise ValueError(
            f"The cell at {place(data.x[cells[is_flat.argmax()]].mean(0))} has no volume, since "
            "its corners coincide or lie in one plane or line. Remove it, or mesh that place again."
        )
    facets = cells[:, simplex.facet_vertices(data.tdim)].reshape(-1, data.tdim)
    numbers = entity_numbers([facets])
    is_branching = np.bincount(numbers)[numbers] > 2
    if is_branching.any():
        raise ValueError(
            "More than two cells share the facet at "
            f"{place(data.x[facets[is_branching.argmax()]].mean(0))}, so they overlap. Export only "
            "one mesh of the part."
        )
