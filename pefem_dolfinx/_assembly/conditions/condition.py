"""What each kind of condition must say about itself.

A condition is ``P (E u(η) − g(η)) = 0``, for a projector ``P`` on the components of a space.
Either ``P`` is the identity, or it turns with the normal.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NoReturn, TypeAlias

from mpi4py import MPI

import numpy.typing as npt
from dolfinx import fem

from ..._boundary.facets import check_mesh, facet_mask
from ..._extension.fields import Field, PiolaField, fields, piola_fields
from ..._extension.points import CellPoints
from ..._pointwise import Values
from ..._support.arrays import Array
from ..._support.reporting import NotForDolfinx
from ..terms.measures import Place, Rule
from .values import GivenValue, Value

_REMEDIES = {
    "set": "Write pefem_dolfinx.petsc.set_bc(b, bcs) in its place, once for all conditions.",
    "dof_indices": (
        "It replaces equations on facets, and fixes no dof. For the dofs on those facets, use "
        "dolfinx.fem.locate_dofs_topological; for a force, a problem's reaction()."
    ),
    "_cpp_object": (
        "Import assemble_matrix, apply_lifting and set_bc from pefem_dolfinx.petsc, and compile "
        "the forms with pefem_dolfinx.form(a, boundary=...). In place of DOLFINx's problem "
        "classes, use those of pefem_dolfinx."
    ),
}


class BoundaryCondition:
    """A condition on the true boundary.

    Make one with :func:`dirichletbc`, :func:`slipbc` or :func:`tangentialbc`.
    """

    def __init__(self, condition: "Condition") -> None:
        self._condition = condition

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space or subspace that is constrained."""
        return self._condition.V

    @property
    def g(self) -> GivenValue:
        """The value, which is read again at each assembly. Numbers have become a ``Constant``."""
        return self._condition.value.given

    def __getattr__(self, name: str) -> NoReturn:
        if name in _REMEDIES:
            raise NotForDolfinx(
                f"A condition of pefem_dolfinx is not a dolfinx.fem.DirichletBC. {_REMEDIES[name]}"
            )
        raise AttributeError(f"'BoundaryCondition' object has no attribute {name!r}")


class Condition(ABC):
    """A condition as the assembly sees it. Collective to make.

    Attributes:
        V: The space or subspace.
        value: The data.
        mask: The exterior facets that it covers.
    """

    def __init__(self, value: GivenValue, facets: npt.ArrayLike, V: fem.FunctionSpace) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be a FunctionSpace or a subspace, not a {type(V).__name__}.")
        check_mesh(V.mesh)
        if not all(field.facet_nodes.size for field in fields(V.ufl_element())):
            raise NotImplementedError(
                "A discontinuous or real space has no boundary dofs to constrain. Put the "
                "condition on another subspace W.sub(i), or impose it weakly with ds terms."
            )
        self.V = V
        self.check_space()
        self.value = Value(
            value, self.value_shape(), V.mesh, spreads=not piola_fields(V.ufl_element())
        )
        self.mask = facet_mask(V.mesh, facets)

    @abstractmethod
    def check_space(self) -> None:
        """Refuse a space that this kind cannot constrain."""

    def value_shape(self) -> tuple[int, ...]:
        """The shape of the user's value."""
        return tuple(self.V.value_shape)

    def target(self, points: CellPoints) -> list[Values]:
        """The flat components of ``g(η)``, each broadcastable to ``(facets, points)``."""
        return self.value.at(points)

    def rule(self, field: Field) -> Rule:
        """The quadrature with which the condition is tested."""
        return essential_rule(field)


def essential_rule(field: Field) -> Rule:
    """The quadrature of the rows that hold a field's trace."""
    if isinstance(field, PiolaField):  # which needs the tangents of the true boundary
        return Rule(Place.SURFACE, field.degree, 2 * field.degree + 2, edges=field.covariant)
    return Rule(Place.ETA, field.degree, 2 * field.degree + 2)


class DirectionalCondition(Condition):
    """A condition on the directions of a vector that turn with the normal."""

    name: str

    def check_space(self) -> None:
        gdim = self.V.mesh.geometry.dim
        if piola_fields(self.V.ufl_element()):
            raise ValueError(
                f"{self.name} needs Lagrange elements. Use dirichletbc, which holds the tangential "
                "part of an H(curl) field and the normal part of an H(div) field."
            )
        if self.V.ufl_element().is_mixed or self.V.value_shape != (gdim,):
            raise ValueError(
                f"{self.name} needs a space of vectors with {gdim} components, not one of shape "
                f"{self.V.value_shape}. In a mixed space, pass the vector's subspace W.sub(i)."
            )

    @abstractmethod
    def projector(self, n: Array) -> Array:
        """``P``, ``(gdim, gdim, facets, points)``, for normals ``(gdim, facets, points)``."""


GivenCondition: TypeAlias = BoundaryCondition | fem.DirichletBC
AnyCondition: TypeAlias = Condition | fem.DirichletBC


def unpack_conditions(bcs: Sequence[GivenCondition] | None) -> list[AnyCondition]:
    """Check a user's list of conditions, and take ours out of their public objects."""
    if not isinstance(bcs, Sequence | None):
        raise TypeError("bcs must be a list of conditions. Write bcs=[bc].")
    for bc in bcs or ():
        if not isinstance(bc, BoundaryCondition | fem.DirichletBC):
            raise TypeError(f"bcs holds a {type(bc).__name__}, which is not a condition.")
    return [bc._condition if isinstance(bc, BoundaryCondition) else bc for bc in bcs or ()]


def check_same_on_all_ranks(comm: MPI.Comm, conditions: Sequence[AnyCondition]) -> None:
    """Refuse a list that some ranks have left a condition out of, which would hang. Collective."""
    if comm.size > 1 and len(set(counts := comm.allgather(len(conditions)))) > 1:
        raise ValueError(
            f"The ranks have from {min(counts)} to {max(counts)} conditions. Make each condition "
            "on every rank, with an empty array where a rank has none of its dofs or facets."
        )
