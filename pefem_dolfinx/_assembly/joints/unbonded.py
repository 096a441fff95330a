"""Joints that are not welded: where, and in which directions, a field may jump across a cut."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._boundary.facets import exterior_facets
from ..._boundary.interfaces.split_meshes import is_cut
from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field, piola_fields
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..conditions.condition import AnyCondition, BoundaryCondition
from .joint import Joint

_NOT_CUT = (
    "unbonded needs facets along which the mesh is cut. Call split_regions first, with cut= for a "
    "flat interface, and take the facets from its result, as with data.between(a, b)."
)


class Unbonded(Joint):
    """Lets a field jump across some facets of a cut, or with ``sliding`` its tangential part."""

    name = "unbonded"
    may_overlap = True

    def __init__(self, facets: npt.ArrayLike, V: fem.FunctionSpace, sliding: bool) -> None:
        self.sliding = sliding
        if isinstance(V, fem.FunctionSpace) and _has_uncut(facets, V):
            raise ValueError(_NOT_CUT)
        super().__init__(0.0, facets, V)

    def check_space(self) -> None:
        element = self.V.ufl_element()
        gdim = self.V.mesh.geometry.dim
        is_vector = not element.is_mixed and self.V.value_shape == (gdim,)
        if self.sliding and (not is_vector or piola_fields(element)):
            raise ValueError(
                f"sliding=True needs a Lagrange space of vectors with {gdim} components. In a "
                "mixed space, pass the vector's subspace W.sub(i)."
            )

    def sides(self, boundary: BoundaryRecord) -> Array:
        """Return a mask of both sides of the condition's facets. Collective."""
        is_outer = self.mask & (boundary.facets.side == 0)
        if boundary.interface is None or anywhere(boundary.mesh.comm, is_outer):
            raise ValueError(f"Some of these facets are on the outer boundary. {_NOT_CUT}")
        return boundary.interface.with_twins(self.mask)


def _has_uncut(facets: npt.ArrayLike, V: fem.FunctionSpace) -> bool:
    """Return whether the mesh has no cut, or some facets have two cells. Collective."""
    msh = V.mesh
    if getattr(facets, "mesh", msh) is not msh:  # that is reported with the other invalid facets
        return False
    owned = msh.topology.index_map(msh.topology.dim - 1)
    exterior = exterior_facets(msh)
    given = np.zeros(0) if isinstance(facets, list | tuple) else np.ravel(facets)
    given = given[given < owned.size_local] if given.dtype.kind in "iu" else given[:0]
    return not is_cut(msh.topology) or anywhere(msh.comm, ~np.isin(given, exterior))


class Bonds(NamedTuple):
    """What stays continuous across a cut, for one field.

    Attributes:
        held: Marks the sides on which a slot is continuous, ``(slots, exterior facets)``.
        slides: Marks the sides on which only the normal part is.
        condition: The last condition that has released anything, if there is one.
    """

    held: Array
    slides: Array
    condition: Unbonded | None


def bonds_of(
    V: fem.FunctionSpace, field: Field, conditions: Sequence[AnyCondition], boundary: BoundaryRecord
) -> Bonds:
    """Apply the conditions on a space to one of its joined fields, in their order. Collective."""
    held = np.tile(boundary.facets.side != 0, (field.width, 1))
    slides = np.zeros(len(boundary.facets), dtype=bool)
    last = None
    for condition in (c for c in conditions if isinstance(c, Unbonded)):
        if components := condition.by_field(V).get(field):
            sides = condition.sides(boundary)
            held[[field.slots[c] for c in components]] &= ~sides
            slides[sides] = condition.sliding
            last = condition
    return Bonds(held, slides, last)


def unbonded(
    facets: npt.ArrayLike, V: fem.FunctionSpace, *, sliding: bool = False
) -> BoundaryCondition:
    """Let a field jump across some facets of an interface. Collective.

    On a mesh from :func:`split_regions`, the regions are welded together. With this condition among
    the ``bcs``, the two sides of ``facets`` are free surfaces for the field, and the form's ``dS``
    term says what passes between them. All other fields and facets stay welded.

    Args:
        facets: Facets along which the mesh is cut. One side of each is enough.
        V: The space or subspace of the field. With ``V.sub(i)``, only that component may jump.
        sliding: If true, the normal part of the vector stays continuous. The two sides then slide
            on each other, without friction unless a ``dS`` term adds some, and never separate.

    Returns:
        The condition, for the ``bcs`` argument of a problem class, or of :func:`form` and the
        functions in :mod:`pefem_dolfinx.petsc`.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If the mesh is not cut along the facets, or ``sliding`` is given for a field
            that is not a Lagrange vector.
        NotImplementedError: If ``V`` has no continuous field.

    Example:
        A cable's core of radius 6 generates a unit of heat in each unit of area, so the flux
        through its surface is 3. A contact conductance of 2 then makes the temperature jump by 1.5.

        >>> data = pefem.io.read_cad("demos/geometry/cable.geo", MPI.COMM_WORLD, h=4.0)
        >>> data = pefem.split_regions(data.boundary, data.cell_tags)
        >>> joint = data.between("A", "filler")
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> a += 2 * ufl.inner(ufl.jump(u), ufl.jump(v)) * joint.dS
        >>> L = ufl.inner(1.0, v) * data.regions("A").dx
        >>> bcs = [pefem.unbonded(joint, V), pefem.dirichletbc(0.0, data.faces(), V)]
        >>> uh = pefem.LinearProblem(
        ...     a, L, boundary=data.boundary, bcs=bcs, petsc_options_prefix="contact_"
        ... ).solve()
        >>> jump = pefem.integrate(ufl.jump(uh) * joint.dS, data.boundary) / (12 * np.pi)
        >>> print(f"{abs(jump):.6f}")
        1.500000
    """
    if not isinstance(sliding, bool | np.bool_):
        raise TypeError(f"sliding must be True or False, not {sliding!r}.")
    return BoundaryCondition(Unbonded(facets, V, bool(sliding)))
