"""Factorise a UFL expression into scalar coefficients of its test and trial functions.

An integrand is linear in each argument, so it is a sum ``Σ C_ab (∂^a v) (∂^b u)``. In a residual,
the coefficients of ``∇v`` are the flux σ, and the coefficients of ``v`` are the source s or the
boundary term b. The expression is traversed once for each component and each value of its free
indices. The coefficients are recorded as a graph of scalar operations, in which equal
subexpressions share a node.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ufl import classes as c

from .operations import OPERATIONS


class Jet(NamedTuple):
    """One partial derivative of one component of a test or trial function."""

    number: int  # 0 for the test function, 1 for the trial function; see also ACROSS
    component: int  # the index of the component in the flattened value
    derivative: tuple[int, ...]  # the coordinate axes of the derivative; empty for the value itself


ACROSS = {0: -1, 1: 2}
"""Maps an argument's number to its ``Jet.number`` on the other side of an interior facet."""


class Across(NamedTuple):
    """A UFL terminal that is evaluated on the other side of an interior facet."""

    terminal: c.Terminal


Key = tuple[Jet, ...]  # identifies a coefficient by the test and trial derivatives it multiplies
Factors = dict[Key, int]  # the graph node of each nonzero coefficient
Component = tuple[int, ...]

LITERAL = "literal"
TERMINAL = "terminal"

Node = tuple[Any, ...]
"""``(LITERAL, value)``, ``(TERMINAL, terminal, flat component, derivative)``, or an operator
followed by the numbers of its operands' nodes."""

# For each operator, the operands in which it is linear. Only these operands may contain a test or
# trial function. Sums and products are handled separately.
_LINEAR_IN = {c.Division: (0,), c.Conj: (0,), c.Conditional: (1, 2)}


class Graph:
    """A list of scalar operations, in which each node comes after its operands.

    Args:
        nodes: The nodes of an existing graph to extend.
        side: For an integrand on interior facets, the side (``"+"`` or ``"-"``) from which it is
            evaluated. Terminals that are restricted to the other side are marked with
            :class:`Across` or :data:`ACROSS`.
    """

    def __init__(self, nodes: Sequence[Node] = (), side: str | None = None) -> None:
        self.nodes = list(nodes)
        self._side = side
        self._numbers = {node: number for number, node in enumerate(nodes)}
        self._seen: dict[tuple[int, Component, tuple[int, ...]], Factors] = {}
        self._zero, self._one = self.node(LITERAL, 0.0), self.node(LITERAL, 1.0)

    def factors(self, e: c.Expr, component: Component, indices: dict[int, int]) -> Factors:
        """Factorise one component of ``e``, with its free indices set to ``indices``."""
        free = () if isinstance(e, c.Condition) else e.ufl_free_indices
        key = (id(e), component, tuple(indices[i] for i in free))
        if key not in self._seen:
            self._seen[key] = self._visit(e, component, indices)
        return self._seen[key]

    def _visit(self, e: c.Expr, component: Component, indices: dict[int, int]) -> Factors:
        """Compute :meth:`factors` for an expression that is not cached."""
        operands = e.ufl_operands
        match e:
            case c.Terminal() | c.Grad():
                return self._terminal(e, component)
            case c.Restricted() if self._side is not None:
                return self._terminal(operands[0], component, across=e.side() != self._side)
            case c.Variable():
                return self.factors(operands[0], component, indices)
            case c.Indexed():
                picked = tuple(
                    int(i) if isinstance(i, c.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self.factors(operands[0], picked, indices)
            case c.ComponentTensor():
                bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return self.factors(operands[0], (), indices | bound)
            case c.ListTensor():
                return self.factors(operands[component[0]], component[1:], indices)
            case c.IndexSum():
                index = operands[1][0].count()
                values = (indices | {index: i} for i in range(e.dimension()))
                return self.sum([self.factors(operands[0], component, at) for at in values])
            case c.CoordinateDerivative():
                raise NotImplementedError(
                    "A shape derivative (ufl.derivative with respect to SpatialCoordinate) is not "
                    "supported, because it moves the mesh and not the true boundary. Differentiate "
                    "with respect to a displacement instead: take a vector Function s that is "
                    "zero, and F = Identity(gdim) + grad(s). In the form, replace x by x + s, "
                    "grad(u) by dot(grad(u), inv(F)), dx by det(F) * dx, and ds by "
                    "sqrt(dot(N, N)) * ds, where N = cofac(F) * n is along the moved normal. Then "
                    "call ufl.derivative(form, s)."
                )
        if type(e) not in OPERATIONS:
            raise NotImplementedError(
                f"The UFL operator {type(e).__name__} cannot be evaluated on the true boundary. "
                "Interpolate that part of the expression into a Lagrange or DG Function."
            )
        parts = []
        for operand in operands:
            scalar = isinstance(operand, c.Condition) or not operand.ufl_shape
            parts.append(self.factors(operand, () if scalar else component, indices))
        return self._operator(type(e), parts)

    def _terminal(self, e: c.Expr, component: Component, *, across: bool = False) -> Factors:
        """Factorise a terminal, or a gradient of any order of a terminal.

        The axes of the gradients come last in ``component``.
        """
        order = 0
        while isinstance(e, c.Grad):
            e = e.ufl_operands[0]
            order = order + 1
        split = len(component) - order
        component, derivative = component[:split], tuple(sorted(component[split:]))
        match e:
            case c.Zero():
                return {}
            case c.ScalarValue():
                return {(): self.node(LITERAL, e.value() * 1.0)}
            case c.Identity() | c.PermutationSymbol():
                return self._terminal(e[component], ())
        flat = int(np.ravel_multi_index(component, e.ufl_shape)) if component else 0
        if isinstance(e, c.Argument):
            number = ACROSS[e.number()] if across else e.number()
            return {(Jet(number, flat, derivative),): self._one}
        one_valued = isinstance(e, c.SpatialCoordinate | c.Constant)
        terminal = Across(e) if across and not one_valued else e
        return {(): self.node(TERMINAL, terminal, flat, derivative)}

    def _operator(self, kind: type, parts: list[Factors]) -> Factors:
        """Apply an operator, which must be linear in the operands that contain arguments."""
        if kind is c.Sum:
            return self.sum(parts)
        if kind is c.Product:
            return self.sum(
                [
                    {tuple(sorted(key + other)): self.product(a, b)}
                    for key, a in parts[0].items()
                    for other, b in parts[1].items()
                ]
            )
        linear = _LINEAR_IN.get(kind, ())
        if any(key for i, part in enumerate(parts) if i not in linear for key in part):
            raise ValueError(
                f"The form applies {kind.__name__} to a test or trial function, so the form is not "
                "linear in it. For a nonlinear equation, write the unknown as a Function and use "
                "NonlinearProblem."
            )
        # Apply the operator to each coefficient of its linear operands. The other operands contain
        # no argument, so their only key is the empty one.
        keys = dict.fromkeys(key for i in linear for key in parts[i]) if linear else [()]
        result: Factors = {}
        for key in keys:
            operands = [
                part.get(key if i in linear else (), self._zero) for i, part in enumerate(parts)
            ]
            result[key] = self.node(kind, *operands)
        return result

    def sum(self, parts: list[Factors]) -> Factors:
        """Add several factorisations, key by key."""
        result: Factors = {}
        for part in parts:
            for key, node in part.items():
                result[key] = self.node(c.Sum, result[key], node) if key in result else node
        return result

    def product(self, a: int, b: int) -> int:
        """Return the node for the product of the nodes ``a`` and ``b``."""
        if self._one in (a, b):
            return a if b == self._one else b
        return self.node(c.Product, min(a, b), max(a, b))

    def node(self, *node: object) -> int:
        """Return the number of the node ``(operation, *operands)``, and add it if it is new."""
        if node[0] is c.Conj and node[1] == self._one:
            return self._one
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]
