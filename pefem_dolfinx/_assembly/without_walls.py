"""The matrix of the symmetric form without its terms on the walls, for use as a preconditioner.

The walls couple cells that share only an edge, so in a thin part they multiply the cost of a
factorisation. Without them the matrix is no longer consistent, but it has nearly the same energy.
That fails for the few walls with an unusually stiff penalty, which are therefore kept.
"""

from petsc4py import PETSc

import numpy as np

from . import matrix
from .algebra import sparsity
from .algebra.layout import MatrixLayout
from .forms import highest_degree
from .symmetric.form import SymmetricForm
from .symmetric.lengths import lengths_of
from .system import System


class MatrixWithoutWalls:
    """A sparser neighbour of a system's matrix. All methods are collective.

    Args:
        system: The spaces and conditions.
        forms: The blocks of the form, which must be of the symmetric form.
    """

    def __init__(self, system: System, forms: matrix.Forms) -> None:
        self._system = system
        self._layout = MatrixLayout(system.layout, system.layout)
        given = {at: form for at, form in forms.items() if isinstance(form, SymmetricForm)}
        self._measures = measures = next(iter(given.values())).measures
        stiffness = lengths_of(measures, highest_degree(system.spaces)).stiffness
        sides = stiffness[measures.wall_cells], measures.neighbours.of_cells(stiffness)
        is_kept = np.maximum(*sides) > 1
        self._forms = {at: form.with_walls(is_kept) for at, form in given.items()}
        across = [measures.across_walls(is_kept), *measures.across_pairs()]
        requirements = {
            (i, j): sparsity.SparsityRequirement(
                forms[i, j].prepared if (i, j) in forms else None, i == j, None, across, True
            )
            for i, j in self._layout.positions()
        }
        self._mat = sparsity.create_matrix(
            self._layout, requirements, None, measures, reserve=False
        )
        self._is_assembled = False

    def assemble(self, like: PETSc.Mat) -> PETSc.Mat:
        """Assemble the matrix, with the constrained rows of ``like``. It is always one object."""
        P = self._mat
        if self._is_assembled:
            P.zeroEntries()
        self._is_assembled = True
        matrix.add_forms(P, self._layout, self._forms, self._measures)
        is_replaced = self._system.replaced()
        diagonal = P.createVecLeft()
        diagonal.array[:] = ~is_replaced
        P.diagonalScale(diagonal, diagonal)
        like.getDiagonal(diagonal)
        diagonal.array[:] = np.where(is_replaced, diagonal.array_r, 0)
        P.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        diagonal.destroy()
        return P
