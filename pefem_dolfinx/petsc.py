"""The assembly functions of ``dolfinx.fem.petsc``, for forms and conditions on the true boundary.

They accept the forms of :func:`pefem_dolfinx.form` and the conditions of this package, as well as
DOLFINx's own forms and conditions. A script that assembles by hand can therefore change its imports
and keep its loop. The example of :func:`create_solver` shows the whole sequence of calls.
"""

from ._petsc_api.lifting import apply_lifting
from ._petsc_api.matrices import assemble_matrix, create_matrix
from ._petsc_api.set_bc import set_bc
from ._petsc_api.solver import create_solver
from ._petsc_api.vectors import assemble_vector, create_vector

__all__ = [
    "apply_lifting",
    "assemble_matrix",
    "assemble_vector",
    "create_matrix",
    "create_solver",
    "create_vector",
    "set_bc",
]
