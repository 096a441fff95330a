"""Which problems the auxiliary-space preconditioner can solve, and at what cost.

All functions are collective.
"""

from math import inf

from petsc4py import PETSc

from ..._assembly.analysis.character import coefficients, sampled_midpoints
from ..._assembly.families.piola import conforms
from ..._assembly.forms import ExtendedForm
from ..._assembly.matrix import Forms
from ..._assembly.system import System
from ..._extension.fields import piola_fields
from ..._kernels.build import SCALAR
from ..._support.parallel import anywhere
from .spaces import FAMILIES, potential_degree

# For H(curl) and for H(div): the cost of a solve up to degree two, and its growth with each further
# degree, as the sweeps lose their effect. They are fitted to balls with about 100,000 dofs.
_COSTS = {True: (100.0, 1.4), False: (160.0, 1.7)}


def cost(system: System, forms: Forms) -> float:
    """Predict the cost of a solve in multigrid iterations, or infinity if it cannot work."""
    if not _applies(system, forms):
        return inf
    (field,) = piola_fields(system.spaces[0].ufl_element())
    least, growth = _COSTS[field.covariant]
    return least * growth ** max(potential_degree(system.spaces[0]) - 2, 0)


def _applies(system: System, forms: Forms) -> bool:
    """Return whether the problem is ``curl curl`` or ``grad div`` with a positive mass, in 3D.

    In 2D, the factors of LU stay small. hypre has real scalars only, and the auxiliary spaces know
    of no constraints between the dofs of different cells.
    """
    if SCALAR.kind == "c" or not PETSc.Sys.hasExternalPackage("hypre"):
        return False
    if not _is_one_conforming_field(system) or system.has_continuity or system.has_directional:
        return False
    has_no_vertex = system.spaces[0].mesh.topology.index_map(0).size_local == 0
    if anywhere(system.comm, has_no_vertex):  # the partitioner rarely does this to a large mesh
        return False
    return (0, 0) in forms and _is_definite(forms[0, 0])


def _is_one_conforming_field(system: System) -> bool:
    V = system.spaces[0]
    element = V.ufl_element()
    if system.layout.blocked or element.is_mixed or V.mesh.topology.dim != 3:
        return False
    return any(
        field.element.family in FAMILIES and not field.element.discontinuous
        for field in piola_fields(element)
    )


def _is_definite(form: ExtendedForm) -> bool:
    """Return whether each cell has a positive mass, and a stiffness that is not negative.

    The only derivative must be the family's own, since the preconditioner relies on its kernel.
    """
    (field,) = piola_fields(form.spaces[0].ufl_element())
    if not form.prepared.within_cells:
        return False
    if not all(conforms(integral.program, field) for integral in form.integrals):
        return False
    points = sampled_midpoints(form.spaces[0].mesh, sample=False)
    diagonal = coefficients(form, points, lambda key: key[0][1:] == key[1][1:])
    masses = [values for (test, _), values in diagonal.items() if not test.derivative]
    is_definite = len(masses) == field.tdim and all((values > 0).all() for values in masses)
    is_definite = is_definite and all((values >= 0).all() for values in diagonal.values())
    return not anywhere(points.mesh.comm, not is_definite)
