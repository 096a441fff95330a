"""Run the C kernels through DOLFINx's assembler, and access the internals of DOLFINx and UFL.

This is the only module that uses private or unstable names of DOLFINx, petsc4py and UFL.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import cpp, fem

from .._support.arrays import Array
from .build import SCALAR, address

Spaces = Sequence[fem.FunctionSpace]
CELL = fem.IntegralType.cell
FACET = fem.IntegralType.exterior_facet


def custom_form(spaces: Spaces, kernel: str, domains: dict[fem.IntegralType, Array]) -> fem.Form:
    """Create a form that runs a C kernel on cells, or on ``(cell, local facet)`` pairs."""
    unused = np.zeros(0, dtype=np.int8)
    integrals = {
        kind: [(0, address(kernel), np.ascontiguousarray(entities, np.int32).ravel(), unused)]
        for kind, entities in domains.items()
    }
    cpp_spaces = [V._cpp_object for V in spaces]
    msh = spaces[0].mesh._cpp_object
    return fem.Form(fem.form_cpp_class(SCALAR)(cpp_spaces, integrals, [], [], False, [], mesh=msh))


class Assembler:
    """Runs a C kernel on ``(cell, local facet)`` pairs through DOLFINx's vector assembler.

    The address of the kernel's ``data`` is passed as the form's only constant, and the position of
    each facet within that data as the facet's only coefficient.
    """

    def __init__(self, spaces: Spaces, kernel: str, entities: Array, data: int) -> None:
        self._form = custom_form(spaces, kernel, {FACET: entities})
        self._constants = np.zeros(1, dtype=SCALAR)
        self._constants.view(np.uintp)[0] = data
        self._positions = {(FACET, 0): np.arange(len(entities)).astype(SCALAR)[:, None]}

    def add_to(self, target: Array) -> None:
        """Assemble into an array. Not collective."""
        cpp.fem.assemble_vector(target, self._form._cpp_object, self._constants, self._positions)


def add_form(A: PETSc.Mat, form: fem.Form) -> None:
    """Assemble a compiled form into a matrix in local numbering."""
    constants = fem.pack_constants(form)
    coefficients = fem.pack_coefficients(form)
    # A block of a monolithic matrix is indexed by scalar dofs, whatever the block sizes of its
    # spaces.
    unrolled = A.getType() == PETSc.Mat.Type.LOCALREF
    cpp.fem.petsc.assemble_matrix(A, form._cpp_object, constants, coefficients, [], unrolled)


def interior_facets(form: fem.Form) -> Array:
    """Return the integration entities of all ``dS`` integrals of a form, as one flat array."""
    kind = fem.IntegralType.interior_facet
    parts = [form._cpp_object.domains(kind, i) for i in range(form.num_integrals(kind, 0))]
    return np.concatenate([np.zeros(0, np.int32), *map(np.ravel, parts)])


def local_index_sets(spaces: Spaces) -> list[PETSc.IS]:
    """Return the local indices of each space's owned and ghost dofs in a block matrix."""
    return cpp.la.petsc.create_index_sets(
        [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces]
    )


def unwrapped(item: Any) -> Any:
    """Return the C++ object behind a DOLFINx Python object. Return other objects unchanged."""
    return getattr(item, "_cpp_object", item)


def block_offsets(b: PETSc.Vec) -> list[int] | None:
    """Return the offsets of a monolithic vector's owned blocks, if DOLFINx has recorded them."""
    offsets = b.getAttr("_blocks")
    return None if offsets is None else list(offsets[0])


def wraps_an_array(b: PETSc.Vec) -> bool:
    """Return whether a PETSc vector is a view of an array, as the vector of a ``Function`` is."""
    return b.getAttr("__array__") is not None


def line_search_precheck(snes: PETSc.SNES) -> object:
    """Return the function last given to ``setLineSearchPreCheck``, which has no getter, or None."""
    registered = snes.getAttr("__precheck__")
    return registered[0] if registered else None


def contains(V: fem.FunctionSpace, part: Any) -> bool:
    """Return whether ``part`` is ``V`` or one of its subspaces.

    ``part`` may be a C++ object, which is how DOLFINx's boundary conditions return their space.
    """
    return V._cpp_object.contains(unwrapped(part))


def share_their_dofs(u: fem.Function, w: fem.Function) -> bool:
    """Return whether two functions have one vector, also on a rank where that is empty."""
    return u._cpp_object.x is w._cpp_object.x


def adjacency(links: Array, starts: Array) -> Any:
    """Create an adjacency list of the type that a mesh partitioner must return."""
    return cpp.graph.AdjacencyList_int32(links, starts.astype(np.int32))


def symmetry(element: ufl.AbstractFiniteElement) -> dict[tuple[int, ...], int]:
    """Map each entry of a symmetric tensor element to its stored component.

    The map is empty for any other element.
    """
    return element.pullback._symmetry if element.is_symmetric else {}
