"""The functions that hold a problem's solution."""

from collections.abc import Sequence
from typing import TypeAlias

from petsc4py import PETSc

from dolfinx import fem

from .._assembly.algebra.layout import cell_dofs
from .._assembly.analysis.blocks import as_list
from .._assembly.system import System
from .._support.arrays import Array

Solution: TypeAlias = fem.Function | Sequence[fem.Function]


class Unknowns:
    """The user's functions, and the same in the numbering of the problem's spaces.

    The two differ if a function is in a collapsed space, or is a part of a mixed function.

    Attributes:
        given: The user's functions, or new ones.
        functions: One in each of the problem's spaces.
    """

    def __init__(self, system: System, u: Solution | None) -> None:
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
        for theirs, V in zip(self.given, system.spaces, strict=True):
            if theirs.function_space == V:
                self.functions.append(theirs)
                continue
            ours = fem.Function(V, name=theirs.name)
            self.functions.append(ours)
            self._copies.append((ours, cell_dofs(V), theirs, cell_dofs(theirs.function_space)))

    def read(self) -> list[Array]:
        """A copy of the user's values, in the problem's numbering."""
        for ours, here, theirs, there in self._copies:
            ours.x.array[here] = theirs.x.array[there]
        return [u.x.array.copy() for u in self.functions]

    def write(self, arrays: Sequence[Array]) -> None:
        """Set the values, ghosts included, from what :meth:`read` gave."""
        for u, values in zip(self.functions, arrays, strict=True):
            u.x.array[:] = values
        self.publish()

    def assign(self, x: PETSc.Vec) -> None:
        """Set the values from a vector. Collective."""
        self._layout.assign(x, self.functions)
        self.publish()

    def publish(self) -> None:
        """Copy :attr:`functions` into the user's."""
        for ours, here, theirs, there in self._copies:
            theirs.x.array[there] = ours.x.array[here]
