"""What a matrix of ours was assembled from, which a solver needs to know."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import MatrixLayout
from ..._assembly.matrix import Forms
from ..._assembly.system import System

_NAME = "pefem_origin"


class Origin(NamedTuple):
    """The rows and their conditions, both sides' spaces, and the forms."""

    system: System
    layout: MatrixLayout
    forms: Forms


def set_origin(A: PETSc.Mat, origin: Origin) -> None:
    """Keep the origin with a matrix, and with all that are copied from it."""
    for holder in _holders(A):
        holder.setAttr(_NAME, origin)


def origin_of(A: PETSc.Mat) -> Origin | None:
    """The origin of a matrix of ours, of a copy, or of a sum."""
    found = (holder.getAttr(_NAME) for holder in _holders(A))
    nest = A.getType() == "nest"
    return next((origin for origin in found if origin and origin.layout.rows.nest == nest), None)


def _holders(A: PETSc.Mat) -> list[PETSc.Object]:
    """The matrix, and the numbering of its rows, which its copies share."""
    parts = [A]
    if A.getType() == "nest":
        parts = [part for at in np.ndindex(A.getNestSize()) if (part := A.getNestSubMatrix(*at))]
    numbering = parts[0].getLGMap()[0]
    return [A, numbering] if numbering else [A]
