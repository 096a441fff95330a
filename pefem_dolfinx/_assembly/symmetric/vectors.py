"""The addition of linear terms to a vector, including the rows of cells on other ranks."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from ..._extension.fields import dofs_in
from ..._support.arrays import Array
from ..._support.parallel import anywhere, collective
from ..terms.across import CellsAcross
from ..terms.extended import PointTerm, vectors
from .measures import SymmetricMeasures


def add_vectors(
    target: Array, V: fem.FunctionSpace, terms: Iterable[PointTerm], measures: SymmetricMeasures
) -> None:
    """Add linear terms to an array of owned and ghost dofs. Collective."""
    width = V.element.space_dimension
    sent: dict[CellsAcross, Array] = {}
    with collective(V.mesh.comm):
        for term in terms:
            own, across = vectors(V, term)
            np.add.at(target, dofs_in(V, term.points.cells).ravel(), own.ravel())
            if term.across is not None and across.any():
                cells = term.across.others
                if cells not in sent:
                    sent[cells] = np.zeros((len(cells.vertices), width), dtype=target.dtype)
                sent[cells][term.across.rows] += across
    for cells in measures.others:
        if anywhere(V.mesh.comm, cells in sent):
            nothing = np.zeros((len(cells.vertices), width), dtype=target.dtype)
            cells.add_vectors(target, V, sent.get(cells, nothing))
