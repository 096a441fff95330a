"""Dirichlet and slip conditions on the true boundary."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ..._boundary.facets import Facets, check_mesh, facet_mask
from ..._extension.fields import dofs, fields
from ..._extension.gentle import GentlePoints
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._pointwise import Program
from ..._support.arrays import Array, padded
from ..._support.parallel import collective, total
from ..reading.integrals import check_functions


class BoundaryCondition:
    """A condition on the true boundary. Make one with :func:`dirichletbc` or :func:`slipbc`."""

    def __init__(self, value: Any, facets: Any, V: fem.FunctionSpace, kind: str) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be a FunctionSpace or a subspace, not a {type(V).__name__}.")
        check_mesh(V.mesh)
        element, gdim = V.ufl_element(), V.mesh.geometry.dim
        if not all(field.facet_nodes.size for field in fields(element)):
            raise NotImplementedError(
                "A discontinuous or real space has no boundary dofs to constrain. Put the "
                "condition on a continuous Lagrange space, or on such a subspace W.sub(i)."
            )
        if kind == "nodal" and gdim == 3:
            raise ValueError('enforce="nodal" is for 2D meshes only. Use enforce="weak" in 3D.')
        if kind == "slip" and (element.is_mixed or V.value_shape != (gdim,)):
            raise ValueError(
                f"slipbc needs a space of vectors with {gdim} components, not one of shape "
                f"{V.value_shape}. In a mixed space, pass the velocity's subspace."
            )
        self._V, self._kind = V, kind
        self._shape = () if kind == "slip" else tuple(V.value_shape)
        self._program = None
        with collective(V.mesh.comm):
            if not callable(value):  # UFL expressions are callable too
                numbers = self._numbers(value, 0).reshape(self._shape).astype(SCALAR)
                value = fem.Constant(V.mesh, numbers)
            if isinstance(value, ufl.core.expr.Expr):
                check_functions(extract_coefficients(value), V.mesh)
                self._check_shape(value.ufl_shape, value.ufl_shape in (self._shape, ()))
                self._program = Program.of_expression(value)
        self._g = value
        self._mask = facet_mask(V.mesh, facets)

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space or subspace that is constrained."""
        return self._V

    @property
    def g(self) -> Any:
        """The value, which is read again at each assembly. Numbers have become a ``Constant``."""
        return self._g

    def _at(self, points: CellPoints) -> list[Any]:
        """The flat components of ``g(η)``, each broadcastable to ``(facets, points)``."""
        size, g = int(np.prod(self._shape)), self._g
        if self._program is not None:
            # A value is data, so it needs no fit, and may be set in the boundary cells alone.
            values = self._program(points.plain if isinstance(points, GentlePoints) else points)
            return [values.get(i if g.ufl_shape else 0, 0.0) for i in range(size)]
        x = padded(points.x)
        result = g(x)
        if isinstance(result, tuple | list):  # rows, some of which may be single numbers
            result = np.broadcast_arrays(*result)
        rows = self._numbers(result, x.shape[1])
        return [row.reshape(points.x.shape[1:]) if row.ndim else row for row in rows]

    def _is_trace_only(self, facets: Facets, curved: Array) -> bool:
        """Whether the value is a function that was set at the boundary dofs alone. Collective."""
        if not isinstance(self._g, fem.Function) or self._g.ufl_element().is_mixed:
            return False
        W, (field,) = self._g.function_space, fields(self._g.ufl_element())
        index, nodes = np.flatnonzero(self._mask & curved), np.arange(field.element.dim)
        if field.degree < 2 or not field.facet_nodes.size:
            return False
        positions = np.arange(W.element.space_dimension)[None]
        values = self._g.x.array[dofs(W, facets.cells[index], positions)]
        set_at = values.reshape(len(index), len(nodes), field.width).any(2)
        on_facet = (field.facet_nodes[facets.local[index], :, None] == nodes).any(1)
        bare = total(W.mesh.comm, (set_at == on_facet).all(1))
        return bare > total(W.mesh.comm, set_at.any(1)) / 4

    def _numbers(self, value: Any, count: int) -> Array:
        """Check numbers, or a callable's result at ``count`` points. One row for each component."""
        array, size = np.asarray(value), int(np.prod(self._shape))
        if array.dtype.kind not in "biufc":
            raise TypeError(
                "A boundary value must be a number, an array, a Constant, a Function, a UFL "
                f"expression or a callable that returns numbers, not {value!r}."
            )
        if array.dtype.kind == "c" and SCALAR.kind != "c":
            raise ValueError("The boundary value is complex. Use a complex build of DOLFINx.")
        if count and array.shape in ((*self._shape, count), (size, count)):
            return array.reshape(size, count)
        self._check_shape(array.shape, array.shape in (self._shape, (size,), ()), count)
        return np.broadcast_to(array.ravel(), (size,))

    def _check_shape(self, shape: tuple[int, ...], fits: bool, count: int = 0) -> None:
        if not fits:
            wanted = (*self._shape, count) if count else self._shape
            raise ValueError(
                f"The boundary value has shape {shape}, but the condition needs {wanted}. "
                "To constrain one component, pass the subspace V.sub(i)."
            )


def dirichletbc(
    value: Any, facets: Any, V: fem.FunctionSpace, *, enforce: str = "weak"
) -> BoundaryCondition:
    """The condition ``E u(η) = value(η)`` on the true boundary. Collective.

    Args:
        value: A number, an array, a ``Constant``, a ``Function``, a UFL expression, or a callable
            on points of shape ``(3, n)``. It needs to be right on the true boundary only; a
            ``Function`` is extended from the boundary cells, so all their dofs count.
        facets: Indices of exterior facets, not of dofs. Where conditions overlap, the last holds.
        V: The space, or a subspace.
        enforce: ``"weak"`` tests the condition against the traces of the space. ``"nodal"``, in
            2D only, imposes it at the boundary nodes.
    """
    if enforce not in ("weak", "nodal"):
        raise ValueError(f'enforce must be "weak" or "nodal", not {enforce!r}.')
    return BoundaryCondition(value, facets, V, enforce)


def slipbc(value: Any, facets: Any, V: fem.FunctionSpace) -> BoundaryCondition:
    """The condition ``E u(η)·n = value(η)``. The tangential traction stays natural. Collective.

    Args:
        value: The outward normal component, a scalar in any form that :func:`dirichletbc` takes.
        facets: Indices of exterior facets.
        V: A space of vectors, or such a subspace.
    """
    return BoundaryCondition(value, facets, V, "slip")
