"""Warn of a Reissner-Mindlin plate that is thinner than the gap at a curved edge.

The shear term holds ``∇w − θ`` near zero, for the test functions too. Those vanish on the polygon
and not on the true edge, so their slope is zero at each vertex, as in Babuška's paradox of the
simply supported polygon. The error is about ``(gap / thickness)² / 100``. It levels off at tens
of percent. A cure needs test functions that vanish on the true edge, which is another method.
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

# The largest gap, over the width √(bending stiffness / shear stiffness) of the plate's edge layer.
_SUPPORTED = 0.5
_FREE = 10.0


class _Factor(NamedTuple):
    """A derivative of one component of one block's test or trial function."""

    block: int
    component: int
    derivative: tuple[int, ...]


def warn_if_thin_plate(forms: Forms, rows: Sequence[Constraints], setting: Setting) -> bool:
    """Warn if the blocks of a matrix are those of such a plate. Collective."""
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
            square = np.isclose(np.abs(coupling) ** 2, np.abs(shear * C[slope, slope]), 1e-6, 0)
            curvature = theta._replace(derivative=slope.derivative)
            bending = C[curvature, curvature]
            width = np.sqrt(np.abs(bending) / np.maximum(np.abs(shear), 1e-300))
            limit = width * np.where(
                rows[slope.block].constrained[slope.component], _SUPPORTED, _FREE
            )
            turns = (
                square
                & (width > 0)
                & (shear != 0)
                & ~rows[theta.block].constrained[theta.component]
            )
            excess[turns] = np.maximum(excess[turns], gap[turns] / limit[turns])
    factor, where = worst(facets.mesh.comm, excess, diagnosis.where)
    if factor > 1:
        warn(
            f"The plate is too thin for this mesh: near {place(where)} its shear term locks on the "
            "polygon, and the deflection may be wrong by tens of percent. Make the cells along the "
            f"curved edge {np.sqrt(factor):.2g} times smaller, or use a curved mesh."
        )
    return factor > 1


def _terms(forms: Forms) -> Iterator[tuple[int, int, Integral]]:
    for (i, j), form in forms.items():
        yield from ((i, j, part) for part in form.integrals if part.volume)


def _shear_terms(forms: Forms) -> Iterator[tuple[_Factor, _Factor]]:
    """The pairs of a rotation and a slope that the form may hold as ``(∂w − θ)²``."""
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
    """The coefficient of each pair of factors, in the middle of each exterior facet."""
    facets = setting.measures.facets
    points = CellPoints(facets.mesh, facets.cells, facets.vertices.mean(2, keepdims=True))
    found: dict[tuple[_Factor, _Factor], Array] = defaultdict(lambda: np.zeros(len(facets)))
    for i, j, integral in _terms(forms) if len(facets) else ():
        for (test, trial), value in integral.program(points).items():
            pair = _Factor(i, *test[1:]), _Factor(j, *trial[1:])
            found[pair] = found[pair] + np.where(integral.mask[:, None], value, 0)[:, 0]
    return found
