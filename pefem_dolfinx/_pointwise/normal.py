"""Derivatives of ``FacetNormal``, which UFL sets to zero on straight cells.

The true normal is taken as constant along itself. So zero is right in a normal derivative, such as
that of the tangential velocity, and wrong in any other, where the curvature belongs.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

_POINTS = 64


def differentiated_normal(expression: c.Expr) -> c.FacetNormal | None:
    """The normal, if the expression takes a gradient of something that holds it."""
    gradients = (e for e in unique_pre_traversal(expression) if isinstance(e, c.Grad))
    terminals = (t for e in gradients for t in traverse_unique_terminals(e))
    return next((t for t in terminals if isinstance(t, c.FacetNormal)), None)


def refuse_curvature(
    expression: c.Expr, normal: c.FacetNormal, compile: Callable[[c.Expr], Callable[..., Any]]
) -> None:
    """Raise if the expression's value depends on the curvature, as found at random points.

    Args:
        expression: In index notation, with its derivatives not yet applied.
        normal: Its normal.
        compile: Makes the program of such an expression.
    """
    domain, (gdim,) = ufl.domain.extract_unique_domain(normal), normal.ufl_shape
    element = basix.ufl.element("Lagrange", domain.ufl_cell().cellname, 4, shape=(gdim,))
    field = ufl.Coefficient(ufl.FunctionSpace(domain, element))
    program = compile(ufl.replace(expression, {normal: field}))
    random = np.random.default_rng(0)
    n = random.standard_normal((gdim, _POINTS))
    n /= np.linalg.norm(n, axis=0)
    along = np.eye(gdim)[..., None] - n[:, None] * n
    bending = random.standard_normal((gdim, gdim, _POINTS))
    slope = np.einsum("iap,abp,bjp->ijp", along, bending + bending.swapaxes(0, 1), along)
    drawn: dict[Any, Any] = {}

    def values(curved: bool) -> Any:
        def terminals(terminal: Any, component: int, derivative: tuple[int, ...]) -> Any:
            other = drawn.setdefault((terminal, component, derivative), random.random(_POINTS))
            if terminal is not field:
                return other
            if len(derivative) == 1:
                return curved * slope[component, derivative[0]]
            return curved * other if derivative else n[component]

        return np.array([v + np.zeros(_POINTS) for v in program(terminals).values()])

    flat, curved = values(False), values(True)
    known = np.isfinite(flat)
    size = np.abs(np.where(known, flat, 0)).max(0, initial=0.0)
    if (
        known & (np.abs(curved - flat) > 1e-9 * size + 1e-300)
    ).any() or known.size > 4 * known.sum():
        raise NotImplementedError(
            "The form differentiates FacetNormal along the boundary, and UFL takes it as constant "
            "on straight cells. Write the normal in that term with SpatialCoordinate."
        )
