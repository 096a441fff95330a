"""Reject derivatives of ``FacetNormal`` that depend on the curvature of the boundary.

UFL sets all derivatives of the normal to zero on straight cells. The true normal is taken to be
constant in the normal direction. So zero is correct in a normal derivative, such as the normal
derivative of the tangential velocity. It is wrong in any other direction, where the derivative of
the normal is the curvature.
"""

from collections.abc import Callable, Mapping

import basix.ufl
import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .._support.arrays import Array
from .operations import Values

_POINTS = 64

_Program = Callable[..., Mapping[object, Values]]


def differentiated_normal(expression: c.Expr) -> c.FacetNormal | None:
    """Return the ``FacetNormal`` if it occurs under a gradient, and otherwise ``None``."""
    gradients = (e for e in unique_pre_traversal(expression) if isinstance(e, c.Grad))
    terminals = (t for e in gradients for t in traverse_unique_terminals(e))
    return next((t for t in terminals if isinstance(t, c.FacetNormal)), None)


def refuse_curvature(
    expression: c.Expr, normal: c.FacetNormal, compile: Callable[[c.Expr], _Program]
) -> None:
    """Raise ``NotImplementedError`` if the value of an expression depends on the curvature.

    The expression is evaluated on random data, once with zero curvature and once with a random
    curvature, and the results are compared.

    Args:
        expression: The expression in index notation, with its derivatives not yet applied.
        normal: The ``FacetNormal`` in the expression.
        compile: A function that compiles such an expression into a program.
    """
    # UFL does not drop the derivatives of a coefficient, so a coefficient replaces the normal.
    domain = ufl.domain.extract_unique_domain(normal)
    (gdim,) = normal.ufl_shape
    element = basix.ufl.element("Lagrange", domain.ufl_cell().cellname, 4, shape=(gdim,))
    stand_in = ufl.Coefficient(ufl.FunctionSpace(domain, element))
    program = compile(ufl.replace(expression, {normal: stand_in}))
    random = np.random.default_rng(0)
    n, grad_n = _random_normals(random, gdim)
    drawn: dict[tuple[c.Terminal, int, tuple[int, ...]], Array] = {}

    def outputs(curved: bool) -> Array:
        """Return ``(outputs, points)`` values. Only the normal's derivatives vary between calls."""

        def terminals(terminal: c.Terminal, component: int, derivative: tuple[int, ...]) -> Array:
            values = drawn.setdefault((terminal, component, derivative), random.random(_POINTS))
            if terminal is not stand_in:
                return values
            if not derivative:
                return n[component]
            return curved * (grad_n[component, derivative[0]] if len(derivative) == 1 else values)

        return np.array([values + np.zeros(_POINTS) for values in program(terminals).values()])

    flat, curved = outputs(curved=False), outputs(curved=True)
    finite = np.isfinite(flat)
    size = np.abs(np.where(finite, flat, 0)).max(0, initial=0.0)
    differs = finite & (np.abs(curved - flat) > 1e-9 * size + 1e-300)
    too_few_to_tell = finite.size > 4 * finite.sum()
    if differs.any() or too_few_to_tell:
        raise NotImplementedError(
            "The form differentiates FacetNormal along the boundary. UFL takes the normal as "
            "constant on straight cells, so the curvature would be lost. In that term, write the "
            "normal as an expression of SpatialCoordinate."
        )


def _random_normals(random: np.random.Generator, gdim: int) -> tuple[Array, Array]:
    """Draw unit normals ``(gdim, points)`` and admissible gradients ``(gdim, gdim, points)``.

    The gradient of a unit normal is symmetric, and acts within the tangent plane.
    """
    n = random.standard_normal((gdim, _POINTS))
    n /= np.linalg.norm(n, axis=0)
    tangential = np.eye(gdim)[..., None] - n[:, None] * n
    curvature = random.standard_normal((gdim, gdim, _POINTS))
    symmetric = curvature + curvature.swapaxes(0, 1)
    return n, np.einsum("iap,abp,bjp->ijp", tangential, symmetric, tangential)
