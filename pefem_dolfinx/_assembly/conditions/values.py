"""Boundary values: checking and evaluating numbers, functions, expressions and callables."""

from collections.abc import Callable
from math import prod
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients

from ..._boundary.facets import Facets
from ..._extension.fields import dofs, fields
from ..._extension.patch_fitted import PatchFittedPoints
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._pointwise import Program, Values
from ..._support.arrays import Array, padded
from ..._support.parallel import collective, total
from ..analysis.integrals import check_functions
from ..terms.limits import with_limits

GivenValue: TypeAlias = npt.ArrayLike | ufl.core.expr.Expr | Callable[[Array], npt.ArrayLike]


class Value:
    """A boundary value, which is evaluated again at each assembly. Construction is collective.

    Args:
        given: The value as the user gave it.
        shape: The shape that the value must have.
        msh: The mesh.
        broadcasts: Whether a nonzero scalar may stand for all components. Zero always may.

    Attributes:
        given: The user's value, with a number or an array converted to a ``Constant``.
    """

    def __init__(
        self, given: GivenValue, shape: tuple[int, ...], msh: mesh.Mesh, *, broadcasts: bool = True
    ) -> None:
        self._shape = shape
        self._size = prod(shape)
        self._broadcasts = broadcasts
        self._program = None
        with collective(msh.comm):
            if not callable(given):  # UFL expressions are callable too
                given = fem.Constant(msh, self._numbers(given, 0).reshape(shape).astype(SCALAR))
            self.given: ufl.core.expr.Expr = given
            if isinstance(given, ufl.core.expr.Expr):
                check_functions(extract_coefficients(given), msh)
                self._check_shape(given.ufl_shape, given.ufl_shape in (shape, ()))
                self._program = Program.of_expression(given)

    @property
    def data(self) -> list[fem.Function | fem.Constant | None]:
        """The functions and constants in the value, or ``[None]`` for a callable."""
        if self._program is None:
            return [None]
        return [t for t in self._program.terminals if isinstance(t, fem.Function | fem.Constant)]

    def at(self, points: CellPoints) -> list[Values]:
        """Evaluate the flat components of ``g(η)``, each broadcastable to ``(facets, points)``."""
        if self._program is not None:
            # A boundary value is given data, so it needs no patch fit. The user may therefore set
            # it in the boundary cells only.
            plain = points.plain if isinstance(points, PatchFittedPoints) else points
            values = with_limits(self._program, plain)
            if not self.given.ufl_shape:
                self._check_single(values.get(0, 0.0))
            components = range(self._size) if self.given.ufl_shape else [0] * self._size
            return [values.get(i, 0.0) for i in components]
        x = padded(points.x)  # (3, facets · points)
        result = self.given(x)
        if isinstance(result, tuple | list):  # rows, some of which may be single numbers
            result = np.broadcast_arrays(*result)
        rows = self._numbers(result, x.shape[1])
        return [row.reshape(points.x.shape[1:]) if row.ndim else row for row in rows]

    def is_trace_only(self, facets: Facets, mask: Array) -> bool:
        """Return whether the value is a ``Function`` that was set on the facets only. Collective.

        Such a function is zero at the other dofs of the boundary cells, so its extension is wrong.
        The test is whether over a quarter of the masked facets' nonzero cells have that pattern.
        """
        g = self.given
        if not isinstance(g, fem.Function) or g.ufl_element().is_mixed:
            return False
        W = g.function_space
        (field,) = fields(g.ufl_element())
        if field.degree < 2 or not field.facet_nodes.size:
            return False
        index = np.flatnonzero(mask)
        nodes = np.arange(field.element.dim)
        positions = np.arange(W.element.space_dimension)[None]
        values = g.x.array[dofs(W, facets.cells[index], positions)]
        # Both have the shape (facets, nodes of the cell).
        is_set = values.reshape(len(index), len(nodes), field.width).any(2)
        on_facet = (field.facet_nodes[facets.local[index], :, None] == nodes).any(1)
        trace_only = total(W.mesh.comm, (is_set == on_facet).all(1))
        return trace_only > total(W.mesh.comm, is_set.any(1)) / 4

    def _numbers(self, value: npt.ArrayLike, count: int) -> Array:
        """Check a constant value, or a callable's result at ``count`` points.

        Returns the values with one row for each component.
        """
        array = np.asarray(value)
        size = self._size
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
        if not array.shape:
            self._check_single(array)
        return np.broadcast_to(array.ravel(), (size,))

    def _check_single(self, value: Values) -> None:
        """Raise an error if a nonzero scalar was given where the whole vector is needed."""
        if not self._broadcasts and np.any(value):
            raise ValueError(
                "The boundary value is a nonzero scalar, but an H(curl) or H(div) field needs the "
                "whole vector. The condition then constrains its tangential or normal part. To "
                "impose a normal flux g, pass g * ufl.FacetNormal(msh)."
            )

    def _check_shape(self, shape: tuple[int, ...], fits: bool, count: int = 0) -> None:
        if not fits:
            wanted = (*self._shape, count) if count else self._shape
            raise ValueError(
                f"The boundary value has shape {shape}, but the condition needs {wanted}. "
                "To constrain one component with dirichletbc, pass the subspace V.sub(i). slipbc "
                "takes the normal component, which is a scalar."
            )
