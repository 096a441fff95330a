"""Quadrature rules that are part of the user's method.

These are the rules of quadrature elements, and rules that are deliberately inexact, as in reduced
integration and mass lumping. Such a rule samples the flux σ and the source s at its points only, so
the boundary terms must not use any other values of them. They use the polynomial onto which the
rule projects those samples, whose degree is half the rule's.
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
_MEASURED = 15  # up to this degree, a rule's exactness is computed from its points


@dataclass(frozen=True, eq=False)
class Sampling:
    """A quadrature rule on the reference cell. Its points are called *samples*.

    Attributes:
        points: The points, ``(samples, tdim)``.
        weights: The weight of each point.
        exact: The polynomial degree up to which the rule is exact.
        stored: Whether it is the rule of quadrature elements in the integrand.
    """

    points: Array
    weights: Array
    exact: int
    stored: bool = False

    @property
    def degree(self) -> int:
        """The degree of the polynomials onto which the samples are projected."""
        return self.exact // 2

    @cached_property
    def nodal(self) -> bool:
        """Whether the rule has points at the cell's vertices, as a mass lumping rule does."""
        return bool(simplex.barycentric(self.points).max() > 1 - 1e-12)

    @cached_property
    def projection(self) -> Array:
        """The projection of a unit value at each sample, in the modes: ``(samples, modes)``."""
        return self.weights[:, None] * simplex.modes(self.points, self.degree).T

    def flux_projection(self, k: int) -> Array:
        """Return :attr:`projection` without the modes above degree ``k − 1``.

        The gradients of the test functions do not see those modes of σ, so the equations within the
        cell leave them undetermined. In a sliver they would give a material without hardening a
        spurious mechanism.
        """
        tested = simplex.dimension(self.points.shape[1], k - 1)
        return self.projection * (np.arange(self.projection.shape[1]) < tested)

    def is_inexact(self, k: int, strict: bool) -> bool:
        """Return whether the boundary terms must use the samples, for elements of degree ``k``.

        They must for quadrature elements, and for a rule whose projection cannot represent the
        flux. The flux of a single field has degree ``k − 1``. With ``strict``, or for a nodal rule,
        the rule must also integrate ``u v`` exactly. The rest of the integrand is ignored, so that
        a residual and its Jacobian are treated alike.
        """
        return self.stored or self.degree < (k if self.nodal or strict else k - 1)


def uses_quadrature_elements(form: ufl.Form) -> bool:
    """Return whether any coefficient of a form has a quadrature element."""
    return any(u.ufl_element().has_custom_quadrature for u in form.coefficients())


def sampling_of(
    integrand: ufl.classes.Expr, metadata: Mapping[str, Any], tdim: int
) -> Sampling | None:
    """Return the rule that FFCx uses for a ``dx`` integral, or ``None`` if FFCx chooses it.

    The rule of a quadrature element overrides the rule of the measure. Quadrature elements are
    looked for in the integrand as it is written. So the derivative of a residual has that
    residual's rule, even if the derivative does not depend on them.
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
                "One dx integral contains quadrature elements with different rules, of "
                f"{len(rules[0].points)} and {len(rule.points)} points. Give all of them the same "
                "degree and scheme, or integrate each term with a measure of its own element's "
                "degree."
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
    """Return the rule that a measure's metadata asks for, if any."""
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
    """Create a rule whose exactness is computed from its points, whatever its nominal degree."""
    points = np.array(points, dtype=float)
    weights = np.array(weights, dtype=float)
    exact = 0
    # All modes except the first integrate to zero.
    while exact < _MEASURED and np.abs(simplex.modes(points, exact + 1)[1:] @ weights).max() < 1e-7:
        exact += 1
    return Sampling(points, weights, exact)


def check_quadrature_elements(integral: ufl.classes.Integral) -> None:
    """Raise if an integral differentiates a quadrature element, or needs it outside ``dx``."""
    integrand = integral.integrand()
    tdim = integral.ufl_domain().topological_dimension
    if integral.integral_type() == "cell":
        for u, components in Program.of_integrand(integrand).differentiated.items():
            if any(isinstance(field_of(u.ufl_element(), i), QuadratureField) for i in components):
                raise ValueError(
                    f"The form differentiates the Function {u.name!r}, which has values at its "
                    "quadrature points only. Integrate by parts, or first project the Function "
                    "onto a DG space."
                )
        return
    for u in extract_coefficients(expand_derivatives(integrand)):
        if u.ufl_element().has_custom_quadrature and fields(u.ufl_element())[0].tdim == tdim:
            raise ValueError(
                f"The Function {u.name!r} has a quadrature element, whose points lie inside the "
                "cells, so it can be used in dx integrals only. For other integrals, first project "
                "it onto a DG space."
            )
