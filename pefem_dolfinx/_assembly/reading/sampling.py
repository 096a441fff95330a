"""Quadrature rules that the user chose to be inexact: reduced integration and lumping.

Such a rule is part of the method. It sees the flux σ and the source s at its points only, so the
boundary terms may know no more of them. They take the polynomial that the rule projects those
samples on, of half the rule's degree.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from ..._support import simplex
from ..._support.arrays import Array

_GAUSS = ("default", "Gauss-Jacobi", "Xiao-Gimbutas")
_HIGHEST = 30


@dataclass(frozen=True, eq=False)
class Sampling:
    """A rule on the reference cell.

    Attributes:
        points: Shape ``(samples, tdim)``.
        weights: One for each point.
        exact: The degree up to which it is exact.
        nodal: Whether its points were picked by hand, as for a diagonal mass matrix.
    """

    points: Array
    weights: Array
    exact: int
    nodal: bool

    @property
    def degree(self) -> int:
        """The degree of the projection."""
        return self.exact // 2

    @property
    def projection(self) -> Array:
        """Each sample's polynomial in the orthonormal modes, ``(samples, modes)``."""
        return self.weights[:, None] * simplex.modes(self.points, self.degree).T

    def is_inexact(self, k: int, several_fields: bool) -> bool:
        """Whether the rule hides something from elements of degree ``k``.

        The flux of one field has degree ``k − 1``. Between fields, as in the shear of a plate, it
        can have degree ``k``. The integrand has no say, so that a residual and its Jacobian agree.
        """
        return self.degree < (k if self.nodal or several_fields else k - 1)


def chosen_rule(metadata: Mapping[str, Any], tdim: int) -> Sampling | None:
    """The rule that FFCx takes for a ``dx`` integral, unless FFCx chooses it."""
    scheme, degree = (
        metadata.get("quadrature_rule", "default"),
        metadata.get("quadrature_degree", -1),
    )
    cell = simplex.CELL[tdim]
    if scheme == "custom":
        points, weights = (
            np.array(metadata[f"quadrature_{key}"], float) for key in ("points", "weights")
        )
    elif scheme == "vertex":
        points, weights = (
            basix.geometry(cell),
            np.full(tdim + 1, basix.cell.volume(cell) / (tdim + 1)),
        )
    elif 0 <= degree <= _HIGHEST:
        rule = basix.quadrature.string_to_type(scheme)
        points, weights = basix.make_quadrature(cell, degree, rule)
    else:
        return None
    if scheme in _GAUSS:
        return Sampling(points, weights, degree, False)
    return Sampling(points, weights, _exactness(points, weights), True)


def _exactness(points: Array, weights: Array) -> int:
    """All modes but the first have the integral zero."""
    tdim = points.shape[1]
    wrong = np.abs(simplex.modes(points, _HIGHEST)[1:] @ weights) > 1e-7
    return max(q for q in range(_HIGHEST + 1) if not wrong[: simplex.dimension(tdim, q) - 1].any())
