"""The record of what a matrix was assembled from, which ``create_solver`` needs."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import MatrixLayout
from ..._assembly.matrix import Forms
from ..._assembly.system import System

_NAME = "pefem_origin"


class Origin(NamedTuple):
    """What a matrix of the free functions was assembled from.

    Attributes:
        system: The spaces of the rows, with their conditions.
        layout: The spaces of the rows and of the columns.
        forms: The nonzero blocks of the form.
    """

    system: System
    layout: MatrixLayout
    forms: Forms


def set_origin(A: PETSc.Mat, origin: Origin) -> None:
    """Attach the origin to a matrix, in such a way that its copies have it too."""
    for holder in _holders(A):
        holder.setAttr(_NAME, origin)


def origin_of(A: PETSc.Mat) -> Origin | None:
    """Return the origin of a matrix from the free functions, or of a copy or sum, or ``None``."""
    found = (holder.getAttr(_NAME) for holder in _holders(A))
    nest = A.getType() == "nest"
    return next((origin for origin in found if origin and origin.layout.rows.nest == nest), None)


def _holders(A: PETSc.Mat) -> list[PETSc.Object]:
    """Return the objects that store the origin: ``A``, and the row map that its copies share."""
    parts = [A]
    if A.getType() == "nest":
        parts = [part for at in np.ndindex(A.getNestSize()) if (part := A.getNestSubMatrix(*at))]
    numbering = parts[0].getLGMap()[0]
    return [A, numbering] if numbering else [A]
