"""Split a linear form's integrand into parts that are each linear in one function."""

from collections.abc import Container
from typing import NamedTuple

from ufl import classes as c

from .factorise import LITERAL, TERMINAL, Factors, Graph, Jet


class _Variable(NamedTuple):
    """A derivative of one component of a function, or the conjugate of that derivative."""

    function: c.Terminal
    component: int
    derivative: tuple[int, ...]
    conjugated: bool = False


_Parts = dict[_Variable | None, int]
"""The graph node that multiplies each variable. The key ``None`` gives the constant term."""


def affine_parts(
    graph: Graph, factors: Factors, variables: Container[c.Terminal], *, real: bool
) -> dict[c.Terminal | None, Factors] | None:
    """Split the integrand of a linear form as ``L(v) = Σ a_u(u, v) + L_0(v)``.

    Args:
        graph: The graph of the integrand. New nodes are added to it.
        factors: The coefficients of the test function in the integrand.
        variables: The functions u.
        real: Whether the functions are real, so that conjugation is linear too.

    Returns:
        The coefficients of the bilinear form ``a_u`` under the key u, and the coefficients of
        ``L_0`` under the key ``None``. No coefficient depends on a variable. The result is ``None``
        if the integrand is not affine in the variables.
    """
    parts: list[_Parts | None] = []
    for number in range(max(factors.values(), default=-1) + 1):
        parts.append(_parts_of(graph, number, parts, variables, real))
    result: dict[c.Terminal | None, Factors] = {}
    for (test,), number in factors.items():
        if (found := parts[number]) is None:
            return None
        for variable, node in found.items():
            if variable is None:
                result.setdefault(None, {})[test,] = node
            elif variable.conjugated:
                return None
            else:
                trial = Jet(1, variable.component, variable.derivative)
                result.setdefault(variable.function, {})[test, trial] = node
    return result


def _parts_of(
    graph: Graph,
    number: int,
    earlier: list[_Parts | None],
    variables: Container[c.Terminal],
    real: bool,
) -> _Parts | None:
    """Split one node, given the parts of the ``earlier`` nodes. Return ``None`` if not affine."""
    kind, *operands = graph.nodes[number]
    if kind == TERMINAL and operands[0] in variables:
        return {_Variable(*operands): graph.node(LITERAL, 1.0)}
    if kind in (LITERAL, TERMINAL):
        return {None: number}
    parts = [found for i in operands if (found := earlier[i]) is not None]
    if len(parts) < len(operands):
        return None
    varies = [list(found) != [None] for found in parts]
    if not any(varies):
        return {None: number}
    if kind is c.Sum:
        a, b = parts
        return a | b | {name: graph.node(c.Sum, a[name], b[name]) for name in a if name in b}
    if kind is c.Product and not all(varies):
        i = varies.index(True)
        return {name: graph.product(node, operands[1 - i]) for name, node in parts[i].items()}
    if kind is c.Conj:  # UFL writes some inner products with two conjugations
        return parts[0] if real else _conjugate(graph, parts[0])
    if kind is c.Division and not varies[1]:
        return {name: graph.node(kind, node, operands[1]) for name, node in parts[0].items()}
    return None


def _conjugate(graph: Graph, parts: _Parts) -> _Parts:
    """Return the parts of the complex conjugate of a node."""
    return {
        name and name._replace(conjugated=not name.conjugated): graph.node(c.Conj, node)
        for name, node in parts.items()
    }
