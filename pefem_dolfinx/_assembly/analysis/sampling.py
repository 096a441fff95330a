"""Quadrature rules that are part of the user's method.

These are the rules of quadrature elements, and those that were chosen to be inexact: reduced
integration and lumping. Such a rule sees the flux σ and the source s at its points only, so the
boundary terms may know no more of them. They take the polynomial that the rule projects those
samples on, of half the rule's degree.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from ..._extension.fields import QuadratureField, field_of, fields
from ..._pointwise import Program
from ..._support import simplex
from ..._support.arrays import Array

_HIGHEST = 30  # a rule of a higher degree is taken to be exact
_MEASURED = 15  # the degree up to which a rule's exactness is found from its points


@dataclass(frozen=True, eq=False)
class Sampling:
    """A rule on the reference cell.

    Attributes:
        points: Shape ``(samples, tdim)``.
        weights: One for each point.
        exact: The degree up to which it is exact.
        stored: Whether it is that of quadrature elements in the integrand.
    """

    points: Array
    weights: Array
    exact: int
    stored: bool = False

    @property
    def degree(self) -> int:
        """The degree of the projection."""
        return self.exact // 2

    @cached_property
    def nodal(self) -> bool:
        """Whether it has points at the cell's vertices, as one for a diagonal mass matrix has."""
        return bool(simplex.barycentric(self.points).max() > 1 - 1e-12)

    @cached_property
    def projection(self) -> Array:
        """Each sample's polynomial in the orthonormal modes, ``(samples, modes)``."""
        return self.weights[:, None] * simplex.modes(self.points, self.degree).T

    def flux_projection(self, k: int) -> Array:
        """:attr:`projection` without the modes that gradients of degree ``k − 1`` do not test.

        The equations within the cell leave those modes of σ free. In a sliver they would give a
        material without hardening a mechanism that it does not have.
        """
        tested = simplex.dimension(self.points.shape[1], k - 1)
        return self.projection * (np.arange(self.projection.shape[1]) < tested)

    def is_inexact(self, k: int, strict: bool) -> bool:
        """Whether the boundary terms must take the samples, for elements of degree ``k``.

        They must for stored values, and for a rule that hides something of the flux. That of one
        field has degree ``k − 1``. With ``strict`` the rule must integrate ``u v`` too. The rest
        of the integrand has no say, so that a residual and its Jacobian agree.
        """
        return self.stored or self.degree < (k if self.nodal or strict else k - 1)


def has_stored_values(form: ufl.Form) -> bool:
    """Whether a coefficient has a quadrature element."""
    return any(u.ufl_element().has_custom_quadrature for u in form.coefficients())


def sampling_of(
    integrand: ufl.classes.Expr, metadata: Mapping[str, Any], tdim: int
) -> Sampling | None:
    """The rule that FFCx takes for a ``dx`` integral, unless FFCx chooses it.

    Quadrature elements overrule the measure. They count as the integrand is written, so the
    derivative of a residual has that residual's rule even if it does not depend on them.
    """
    rules = [
        _rule_of(field)
        for u in extract_coefficients(integrand)
        for field in fields(u.ufl_element())
        if isinstance(field, QuadratureField)
    ]
    if not rules:
        return _chosen_rule(metadata, tdim)
    for rule in rules[1:]:
        if not _same(rule, rules[0]):
            raise ValueError(
                f"One dx integral holds quadrature elements with different rules, of "
                f"{len(rules[0].points)} and {len(rule.points)} points. Give them all the same "
                "degree and scheme, or give each term a measure with its element's degree."
            )
    return rules[0]


@cache
def _rule_of(field: QuadratureField) -> Sampling:
    return replace(_measured(*field.element.custom_quadrature()), stored=True)


def _same(a: Sampling, b: Sampling) -> bool:
    if a.points.shape != b.points.shape:
        return False
    return np.allclose(a.points, b.points) and np.allclose(a.weights, b.weights)


def _chosen_rule(metadata: Mapping[str, Any], tdim: int) -> Sampling | None:
    """The rule that a measure asks for, if any."""
    scheme = metadata.get("quadrature_rule", "default")
    degree = metadata.get("quadrature_degree", -1)
    if scheme == "custom":
        return _measured(metadata["quadrature_points"], metadata["quadrature_weights"])
    if scheme == "vertex" or 0 <= degree <= _HIGHEST:
        return _named_rule(scheme, degree, tdim)
    return None


@cache
def _named_rule(scheme: str, degree: int, tdim: int) -> Sampling:
    cell = simplex.CELL[tdim]
    if scheme == "vertex":
        weights = np.full(tdim + 1, basix.cell.volume(cell) / (tdim + 1))
        return _measured(basix.geometry(cell), weights)
    points, weights = basix.make_quadrature(cell, degree, basix.quadrature.string_to_type(scheme))
    return Sampling(points, weights, degree) if degree > _MEASURED else _measured(points, weights)


def _measured(points: npt.ArrayLike, weights: npt.ArrayLike) -> Sampling:
    """A rule with the exactness that it has, so that its name makes no difference."""
    points = np.array(points, dtype=float)
    weights = np.array(weights, dtype=float)
    exact = 0
    # All modes but the first have the integral zero.
    while exact < _MEASURED and np.abs(simplex.modes(points, exact + 1)[1:] @ weights).max() < 1e-7:
        exact += 1
    return Sampling(points, weights, exact)


def check_quadrature_elements(integral: ufl.classes.Integral) -> None:
    """Refuse an integral that needs a quadrature element where it has no values."""
    integrand = integral.integrand()
    tdim = integral.ufl_domain().topological_dimension
    if integral.integral_type() == "cell":
        for u, components in Program.of_integrand(integrand).differentiated.items():
            if any(isinstance(field_of(u.ufl_element(), i), QuadratureField) for i in components):
                raise ValueError(
                    f"The form differentiates the Function {u.name!r}, which has values at its "
                    "quadrature points only. Integrate by parts, or project it on a DG space first."
                )
        return
    for u in extract_coefficients(expand_derivatives(integrand)):
        if u.ufl_element().has_custom_quadrature and fields(u.ufl_element())[0].tdim == tdim:
            raise ValueError(
                f"The Function {u.name!r} has a quadrature element, whose points lie inside the "
                "cells, so it can be in dx integrals only. Project it on a DG space first."
            )
