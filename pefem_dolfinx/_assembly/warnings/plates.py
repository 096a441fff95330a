"""Warn about a Reissner-Mindlin plate that is thinner than the gap at a curved edge.

The shear term constrains ``∇w − θ`` to be nearly zero, for the test functions too. These vanish on
the polygon and not on the true edge, so their slope is zero at each vertex, as in Babuška's paradox
of the simply supported polygon. The relative error is about ``(gap / thickness)² / 100``, and
levels off at tens of percent. A cure would need test functions that vanish on the true edge, which
is a different method.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._boundary.diagnosis.diagnosis import worst
from ..._extension.points import CellPoints
from ..._support.arrays import Array, place
from ..._support.parallel import collective
from ..._support.reporting import warn
from ..analysis.integrals import Integral
from ..conditions.constraints import Constraints
from ..forms import Setting
from ..matrix import Forms

# The largest acceptable distance to the true edge, at a supported and at a free edge. The unit is
# the width of the plate's boundary layer, √(bending stiffness / shear stiffness).
_SUPPORTED = 0.5
_FREE = 10.0


class _Factor(NamedTuple):
    """A derivative of one component of one block's test or trial function."""

    block: int
    component: int
    derivative: tuple[int, ...]


def warn_if_thin_plate(forms: Forms, rows: Sequence[Constraints], setting: Setting) -> bool:
    """Warn if a matrix describes a plate that is too thin for the mesh. Collective.

    Returns whether a warning was issued.
    """
    facets = setting.measures.facets
    diagnosis = setting.measures.diagnosis
    if facets.tdim != 2 or not setting.several_fields:
        return False
    if not (shears := list(_shear_terms(forms))):
        return False
    gap = diagnosis.gap * facets.height
    excess = np.zeros(len(facets))
    with collective(facets.mesh.comm):
        C = _coefficients(forms, setting)
        for theta, slope in shears:
            shear = C[theta, theta]
            coupling = C[theta, slope]
            is_square = np.isclose(np.abs(coupling) ** 2, np.abs(shear * C[slope, slope]), 1e-6, 0)
            curvature = theta._replace(derivative=slope.derivative)
            bending = C[curvature, curvature]
            width = np.sqrt(np.abs(bending) / np.maximum(np.abs(shear), 1e-300))
            limit = width * np.where(
                rows[slope.block].constrained[slope.component], _SUPPORTED, _FREE
            )
            can_rotate = (
                is_square
                & (width > 0)
                & (shear != 0)
                & ~rows[theta.block].constrained[theta.component]
            )
            excess[can_rotate] = np.maximum(excess[can_rotate], gap[can_rotate] / limit[can_rotate])
    factor, where = worst(facets.mesh.comm, excess, diagnosis.where)
    if factor > 1:
        shrink = np.ceil(10 * np.sqrt(factor)) / 10  # rounded up, so that it is enough
        warn(
            f"The plate is too thin for this mesh: near {place(where)} the straight edges of the "
            "mesh cause shear locking, and the deflection may be wrong by tens of percent. Make "
            f"the cells along the curved edge {shrink:g} times smaller, or use a curved "
            "mesh with DOLFINx's own problem classes."
        )
    return factor > 1


def _terms(forms: Forms) -> Iterator[tuple[int, int, Integral]]:
    """Yield the block row, the block column and the integral for each ``dx`` integral."""
    for (i, j), form in forms.items():
        yield from ((i, j, part) for part in form.integrals if part.volume)


def _shear_terms(forms: Forms) -> Iterator[tuple[_Factor, _Factor]]:
    """Yield the pairs of a rotation θ and a slope ∂w that may form a shear term ``(∂w − θ)²``."""
    pairs = dict.fromkeys(
        (_Factor(i, *test[1:]), _Factor(j, *trial[1:]))
        for i, j, integral in _terms(forms)
        for test, trial in integral.program.outputs
    )
    for theta, slope in pairs:
        squares = (theta, theta), (slope, slope), (slope, theta)
        different = theta[:2] != slope[:2] and not theta.derivative and len(slope.derivative) == 1
        if different and all(pair in pairs for pair in squares):
            yield theta, slope


def _coefficients(forms: Forms, setting: Setting) -> dict[tuple[_Factor, _Factor], Array]:
    """Evaluate the coefficient of each pair of factors at the midpoint of each exterior facet."""
    facets = setting.measures.facets
    points = CellPoints(facets.mesh, facets.cells, facets.vertices.mean(2, keepdims=True))
    found: dict[tuple[_Factor, _Factor], Array] = defaultdict(lambda: np.zeros(len(facets)))
    for i, j, integral in _terms(forms) if len(facets) else ():
        for (test, trial), value in integral.program(points).items():
            pair = _Factor(i, *test[1:]), _Factor(j, *trial[1:])
            found[pair] = found[pair] + np.where(integral.mask[:, None], value, 0)[:, 0]
    return found
