"""Compute the strong residual ``s − div σ`` of an integrand by differentiating its graph."""

from dataclasses import dataclass

import numpy as np
from ufl import classes as c

from .factorise import LITERAL, TERMINAL, Factors, Graph, Jet, Key
from .operations import OPERATIONS, Operation, Values


def _bessel(kind: type, below: float, above: float) -> Operation:
    """Return the derivative of a Bessel function, by the recurrence over the adjacent orders."""
    function = OPERATIONS[kind]
    return lambda nu, x: (below * function(nu - 1, x) + above * function(nu + 1, x)) / 2


# The partial derivatives of each nonlinear operator, one for each operand. None stands for zero.
_PARTIALS: dict[type, tuple[Operation | None, ...]] = {
    c.Division: (lambda a, b: 1 / b, lambda a, b: -a / (b * b)),
    c.Power: (lambda a, b: b * np.power(a, b - 1), lambda a, b: np.power(a, b) * np.log(a)),
    c.Abs: (lambda a: np.conj(np.sign(a)),),  # only the real part of the product is used
    c.Sqrt: (lambda a: 0.5 / np.sqrt(a),),
    c.Exp: (np.exp,),
    c.Ln: (lambda a: 1 / a,),
    c.Cos: (lambda a: -np.sin(a),),
    c.Sin: (np.cos,),
    c.Tan: (lambda a: 1 / np.cos(a) ** 2,),
    c.Cosh: (np.sinh,),
    c.Sinh: (np.cosh,),
    c.Tanh: (lambda a: 1 - np.tanh(a) ** 2,),
    c.Acos: (lambda a: -1 / np.sqrt(1 - a * a),),
    c.Asin: (lambda a: 1 / np.sqrt(1 - a * a),),
    c.Atan: (lambda a: 1 / (1 + a * a),),
    c.Atan2: (lambda y, x: x / (x * x + y * y), lambda y, x: -y / (x * x + y * y)),
    c.Erf: (lambda a: 2 / np.sqrt(np.pi) * np.exp(-a * a),),
    c.BesselJ: (None, _bessel(c.BesselJ, 1, -1)),
    c.BesselY: (None, _bessel(c.BesselY, 1, -1)),
    c.BesselI: (None, _bessel(c.BesselI, 1, 1)),
    c.BesselK: (None, _bessel(c.BesselK, -1, -1)),
    c.MinValue: (OPERATIONS[c.LT], OPERATIONS[c.GE]),
    c.MaxValue: (OPERATIONS[c.GT], OPERATIONS[c.LE]),
}


@dataclass(frozen=True)
class _ChainRule:
    """A graph operation: a partial derivative of an operator times the derivative of that operand.

    Where the derivative of the operand is zero, the result is zero, even if the partial derivative
    is infinite. The viscosity ``|∇u|`` of a fluid at rest is such a case.
    """

    partial: Operation

    def __call__(self, slope: Values, *operands: Values) -> Values:
        return np.where(slope == 0, 0.0, self.partial(*map(np.asarray, operands)) * slope)


def strong_residual(graph: Graph, factors: Factors) -> Factors:
    """Return the coefficients of ``(s − div σ)·v``, given the coefficients of ``σ:∇v + s·v``.

    New nodes are added to ``graph``. In each derivative, the axis of the divergence comes last,
    because differentiation does not commute with a patch fit.
    """
    derivatives = _Derivatives(graph)
    minus = graph.node(LITERAL, -1.0)
    parts: list[Factors] = []
    for (test, *trial), coefficient in factors.items():
        value = test._replace(derivative=())
        if not test.derivative:
            parts.append({(value, *trial): coefficient})
            continue
        # C ∂v u becomes −(∂C) v u − C v ∂u.
        (axis,) = test.derivative
        if (slope := derivatives.of(coefficient, axis)) is not None:
            parts.append({(value, *trial): graph.product(minus, slope)})
        for jet in trial:
            key: Key = (value, _raised(jet, axis))
            parts.append({key: graph.product(minus, coefficient)})
    return graph.sum(parts)


def _raised(jet: Jet, axis: int) -> Jet:
    """Return ``jet`` differentiated once more, along ``axis``."""
    return jet._replace(derivative=(*jet.derivative, axis))


class _Derivatives:
    """Adds the spatial derivatives of a graph's nodes to the graph. ``None`` stands for zero."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[int, list[int | None]] = {}

    def of(self, node: int, axis: int) -> int | None:
        """Return the derivative of a node along a coordinate axis."""
        slopes = self._known.setdefault(axis, [])
        while len(slopes) <= node:  # in order, since a graph can be too deep for recursion
            slopes.append(self._derive(len(slopes), axis, slopes))
        return slopes[node]

    def _derive(self, node: int, axis: int, known: list[int | None]) -> int | None:
        """Differentiate one node, given the ``known`` derivatives of all earlier nodes."""
        graph = self._graph
        kind, *operands = graph.nodes[node]
        if kind == LITERAL:
            return None
        if kind == TERMINAL:
            return self._of_terminal(axis, *operands)
        slopes = [known[operand] for operand in operands]
        if issubclass(kind, c.Condition) or all(slope is None for slope in slopes):
            return None
        if kind in (c.Conj, c.Real, c.Imag):
            return graph.node(kind, *slopes)
        if kind is c.Conditional:
            zero = graph.node(LITERAL, 0.0)
            return graph.node(kind, operands[0], *(zero if s is None else s for s in slopes[1:]))
        terms = []
        for i, slope in enumerate(slopes):
            if slope is None:
                continue
            if kind is c.Sum:
                terms.append(slope)
            elif kind is c.Product:
                terms.append(graph.product(slope, operands[1 - i]))
            elif kind is c.Division and slopes[1] is None:  # this form stays visibly linear
                terms.append(graph.node(kind, slope, operands[1]))
            elif (partial := _PARTIALS[kind][i]) is not None:
                term = graph.node(_ChainRule(partial), slope, *operands)
                terms.append(graph.node(c.Real, term) if kind is c.Abs else term)
        return graph.sum([{(): term} for term in terms]).get(())

    def _of_terminal(
        self, axis: int, terminal: c.Terminal, component: int, derivative: tuple[int, ...]
    ) -> int | None:
        """Return the derivative of a terminal node along a coordinate axis."""
        if isinstance(terminal, c.SpatialCoordinate):
            return self._graph.node(LITERAL, 1.0) if component == axis else None
        if not isinstance(terminal, c.Coefficient):
            return None
        if terminal.ufl_element().embedded_superdegree <= len(derivative):
            return None
        return self._graph.node(TERMINAL, terminal, component, (*derivative, axis))
