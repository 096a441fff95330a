"""The public ``BoundaryCondition``, and the base classes of all kinds of condition.

A condition is ``P (E u(η) − g(η)) = 0``, where ``P`` is a projector on the components of a space.
For a Dirichlet condition, ``P`` is the identity. For a directional (slip or tangential) constraint,
it depends on the normal.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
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

States: TypeAlias = Sequence[fem.Function] | Mapping[fem.Function, GivenValue] | None

# The advice to give when code asks a BoundaryCondition for an attribute of DOLFINx's DirichletBC.
_REMEDIES = {
    "set": "Call pefem_dolfinx.petsc.set_bc(b, bcs) instead, once for all conditions.",
    "dof_indices": (
        "It replaces the equations on its facets and does not set the value of any dof. To find "
        "the dofs on those facets, use dolfinx.fem.locate_dofs_topological. To compute a force, "
        "use the problem's reaction() method."
    ),
    "_cpp_object": (
        "Import assemble_matrix, apply_lifting and set_bc from pefem_dolfinx.petsc, and compile "
        "the forms with pefem_dolfinx.form(a, boundary=...). In place of DOLFINx's problem "
        "classes, use those of pefem_dolfinx."
    ),
}


class BoundaryCondition:
    """An essential boundary condition that is imposed on the true boundary.

    Create one with :func:`dirichletbc`, :func:`slipbc`, :func:`tangentialbc`, :func:`periodicbc` or
    :func:`unbonded`, not with this class's constructor. Pass it in the ``bcs`` list of a problem
    class, or to the functions of :mod:`pefem_dolfinx.petsc`. The list may also contain DOLFINx's
    own conditions.

    It is not a ``dolfinx.fem.DirichletBC``: it replaces the equations of the boundary dofs instead
    of setting their values, and DOLFINx's assemblers and problem classes cannot use it.
    """

    def __init__(self, condition: "Condition") -> None:
        self._condition = condition

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The function space or subspace that the condition constrains."""
        return self._condition.V

    @property
    def g(self) -> GivenValue:
        """The boundary value, which is evaluated again at each assembly.

        A number or an array is stored as a ``dolfinx.fem.Constant``, so you can change it through
        ``bc.g.value``. Any other value is returned as it was given.
        """
        return self._condition.value.given

    def __getattr__(self, name: str) -> NoReturn:
        if name in _REMEDIES:
            raise NotForDolfinx(
                f"A condition of pefem_dolfinx is not a dolfinx.fem.DirichletBC. {_REMEDIES[name]}"
            )
        raise AttributeError(f"'BoundaryCondition' object has no attribute {name!r}")


class Condition(ABC):
    """The internal form of a boundary condition. Construction is collective.

    Attributes:
        V: The constrained space or subspace.
        value: The boundary value.
        mask: Marks the exterior facets that the condition covers.
        states: The known functions that obey the condition too, each with its boundary value.
    """

    def __init__(
        self, value: GivenValue, facets: npt.ArrayLike, V: fem.FunctionSpace, states: States = None
    ) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be a FunctionSpace or a subspace, not a {type(V).__name__}.")
        check_mesh(V.mesh)
        self.V = V
        self.check_elements()
        self.check_space()
        self.value = self._as_value(value)
        self.mask = facet_mask(V.mesh, facets)
        self.states = [
            (u, self._as_value(states[u]) if isinstance(states, Mapping) else self.value)
            for u in self._checked(states)
        ]

    def _as_value(self, value: GivenValue) -> Value:
        broadcasts = not piola_fields(self.V.ufl_element())
        return Value(value, self.value_shape(), self.V.mesh, broadcasts=broadcasts)

    def _checked(self, states: States) -> list[fem.Function]:
        """Return the functions in ``states``, or raise an error if one cannot be a state."""
        if not isinstance(states, Sequence | Mapping | None):
            raise TypeError(
                f"states must be a list or a dict of Functions, not a {type(states).__name__}. "
                "Write states=[u_old]."
            )
        for u in states or ():
            if not isinstance(u, fem.Function):
                raise TypeError(
                    f"states contains a {type(u).__name__}, which is not a Function. For a part of "
                    "a mixed function, pass the whole function."
                )
            W = u.function_space
            is_alike = W.mesh is self.V.mesh and W.value_shape == self.V.value_shape
            if not (is_alike or W.contains(self.V) or self.V.contains(W)):
                raise ValueError(
                    f"The state {u.name!r} does not suit the condition's space. It must be on the "
                    "same mesh, and have the shape of V or belong to the space that V is part of."
                )
        return list(states or ())

    def check_elements(self) -> None:
        """Raise ``NotImplementedError`` if a field of the space has no dofs on the boundary."""
        if not all(field.facet_nodes.size for field in fields(self.V.ufl_element())):
            raise NotImplementedError(
                "V has a discontinuous or Real element, which has no boundary dofs to constrain. "
                "Put the condition on a continuous subspace W.sub(i), or impose it weakly with ds "
                "terms."
            )

    @abstractmethod
    def check_space(self) -> None:
        """Raise an error if this kind of condition cannot constrain the space."""

    def value_shape(self) -> tuple[int, ...]:
        """Return the shape that the user's value must have."""
        return tuple(self.V.value_shape)

    def target(self, value: Value, points: CellPoints) -> list[Values]:
        """Evaluate the flat components of ``g(η)``, each broadcastable to ``(facets, points)``.

        ``value`` is the condition's own value, or that of one of its states.
        """
        return value.at(points)

    def rule(self, field: Field) -> Rule:
        """Return the quadrature rule with which the condition is tested."""
        return essential_rule(field)


def essential_rule(field: Field) -> Rule:
    """Return the quadrature rule for the rows that constrain a field's trace."""
    if isinstance(field, PiolaField):  # its trace needs the tangents of the true boundary
        return Rule(Place.SURFACE, field.degree, 2 * field.degree + 2, edges=field.covariant)
    return Rule(Place.ETA, field.degree, 2 * field.degree + 2)


class DirectionalCondition(Condition):
    """A slip or tangential constraint, whose constrained directions depend on the normal.

    Attributes:
        name: The public function that creates the condition, for error messages.
    """

    name: str

    def check_space(self) -> None:
        gdim = self.V.mesh.geometry.dim
        if piola_fields(self.V.ufl_element()):
            raise ValueError(
                f"{self.name} needs Lagrange elements. Use dirichletbc, which constrains the "
                "tangential part of an H(curl) field and the normal part of an H(div) field."
            )
        if self.V.ufl_element().is_mixed or self.V.value_shape != (gdim,):
            raise ValueError(
                f"{self.name} needs a space of vectors with {gdim} components, not one of shape "
                f"{self.V.value_shape}. In a mixed space, pass the vector's subspace W.sub(i)."
            )

    @abstractmethod
    def projector(self, n: Array) -> Array:
        """Return ``P`` ``(gdim, gdim, facets, points)`` for normals ``(gdim, facets, points)``."""


GivenCondition: TypeAlias = BoundaryCondition | fem.DirichletBC
AnyCondition: TypeAlias = Condition | fem.DirichletBC


def unpack_conditions(bcs: Sequence[GivenCondition] | None) -> list[AnyCondition]:
    """Check a user's ``bcs``, and replace each ``BoundaryCondition`` by its ``Condition``."""
    if not isinstance(bcs, Sequence | None):
        raise TypeError(
            f"bcs must be a list of conditions, not a {type(bcs).__name__}. Write bcs=[bc]."
        )
    for bc in bcs or ():
        if not isinstance(bc, BoundaryCondition | fem.DirichletBC):
            raise TypeError(
                f"bcs contains a {type(bc).__name__}, which is not a condition. Pass a flat list "
                "of the results of dirichletbc, slipbc, periodicbc and the like."
            )
    return [bc._condition if isinstance(bc, BoundaryCondition) else bc for bc in bcs or ()]


def check_same_on_all_ranks(comm: MPI.Comm, conditions: Sequence[AnyCondition]) -> None:
    """Raise an error if the ranks have different numbers of conditions. Collective.

    The assembly would otherwise deadlock.
    """
    if comm.size > 1 and len(set(counts := comm.allgather(len(conditions)))) > 1:
        raise ValueError(
            f"The ranks have from {min(counts)} to {max(counts)} conditions. Make each condition "
            "on every rank, with an empty array where a rank has none of its dofs or facets."
        )
