"""The functions that store a problem's solution."""

from collections.abc import Sequence
from typing import TypeAlias

from petsc4py import PETSc

from dolfinx import fem

from .._assembly.algebra.layout import cell_dofs
from .._assembly.analysis.blocks import as_list
from .._support.arrays import Array
from .equations import Equations

Solution: TypeAlias = fem.Function | Sequence[fem.Function]


class Unknowns:
    """The user's solution functions, and their counterparts in the problem's own spaces.

    The two are separate objects only if a user's function is in a collapsed space, or is part of a
    mixed function. Its dofs are then numbered differently.

    Attributes:
        given: The user's functions, or new ones if the user gave none.
        functions: One function in each of the problem's spaces.
    """

    def __init__(self, equations: Equations, u: Solution | None) -> None:
        system = equations.system
        self._equations = equations
        self._layout = system.layout
        if u is None:
            u = [fem.Function(V) for V in system.spaces]
        self.given: list[fem.Function] = as_list(u)
        wanted = [(V.ufl_domain(), V.ufl_element()) for V in system.spaces]
        if not all(isinstance(f, fem.Function) for f in self.given) or wanted != [
            (f.function_space.ufl_domain(), f.ufl_element()) for f in self.given
        ]:
            raise ValueError(
                "u must be one Function in each trial space of the form, in their order."
            )
        self.functions: list[fem.Function] = []
        self._copies: list[tuple[fem.Function, Array, fem.Function, Array]] = []
        for user_function, V in zip(self.given, system.spaces, strict=True):
            if user_function.function_space == V:
                self.functions.append(user_function)
                continue
            internal = fem.Function(V, name=user_function.name)
            self.functions.append(internal)
            self._copies.append(
                (internal, cell_dofs(V), user_function, cell_dofs(user_function.function_space))
            )

    def read(self) -> list[Array]:
        """Return a copy of the user's values, in the problem's numbering."""
        for internal, internal_dofs, user_function, user_dofs in self._copies:
            internal.x.array[internal_dofs] = user_function.x.array[user_dofs]
        return [u.x.array.copy() for u in self.functions]

    def write(self, arrays: Sequence[Array]) -> None:
        """Set the values, ghosts included, from arrays like those of :meth:`read`."""
        for u, values in zip(self.functions, arrays, strict=True):
            u.x.array[:] = values
        self.publish()

    def assign(self, x: PETSc.Vec) -> None:
        """Set the values from a vector. Collective."""
        self._layout.assign(x, self.functions)
        self.publish()

    def publish(self) -> None:
        """Copy the values of :attr:`functions` into the user's functions."""
        for internal, internal_dofs, user_function, user_dofs in self._copies:
            user_function.x.array[user_dofs] = internal.x.array[internal_dofs]
        self._equations.note_solution(self.given)
