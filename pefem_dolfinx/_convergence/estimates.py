"""The error estimate of a result, from its values at two or three degrees on one mesh."""

from typing import NamedTuple

import numpy as np

from .._results.extrema.extremum import Extremum, place_of
from .._support.arrays import Array
from .peaks import PeakErrors, compare
from .runs import Outcome

_FACTORS = 2.0, 10.0  # the least and the largest ratio of an error to the last change
_SAFETY = 1.25
_FASTEST = 10.0  # no degree is trusted to divide an error by more than this
_UNCONFIRMED = 30.0  # the factor on a single change, which may be small by luck
_NOISE = 3.0  # an entry below this many times its change may be zero


class Estimate(NamedTuple):
    """A result at one degree on one mesh.

    Attributes:
        value: The result. For an extremum, its value.
        error: The estimate of its relative error.
        change: The relative difference from the degree before, without any factor of safety.
        point: The place of an extremum, or ``None``.
        place: That place as text.
        peak: The details of an extremum's error, or ``None``.
    """

    value: Array
    error: float
    change: float
    point: Array | None = None
    place: str = ""
    peak: PeakErrors | None = None


def estimate(outcomes: list[Outcome], degree: int, rtol: float) -> Estimate:
    """Estimate the error of the last of some results, whose degrees rise to ``degree``.

    Collective.
    """
    last = outcomes[-1]
    if not isinstance(last, Extremum):
        return _of_numbers([np.asarray(outcome) for outcome in outcomes], degree, rtol)
    if len(outcomes) == 1:
        return Estimate(np.array(last.value), np.inf, np.inf, last.point, place_of(last))
    before = outcomes[-2]
    assert isinstance(before, Extremum)
    peak = compare(last, before)
    return Estimate(np.array(last.value), peak.error, peak.change, last.point, place_of(last), peak)


def after_refining(now: Estimate, before: Estimate, growth: float) -> Estimate:
    """Doubt a number whose degrees suddenly agree, after the dofs have grown by only ``growth``.

    A value within a singular cell changes erratically, and three degrees can agree on it by luck.
    """
    if now.peak is not None:
        return now
    moved = np.abs(now.value - before.value).max() / max(np.abs(now.value).max(), 1e-100)
    return now._replace(error=max(now.error, max(before.change, float(moved)) / growth**3))


def _of_numbers(values: list[Array], degree: int, rtol: float) -> Estimate:
    value = values[-1]
    if len(values) == 1:
        return Estimate(value, np.inf, np.inf)
    changes = np.abs(np.diff(values[-3:], axis=0))
    # An entry that is zero but for its error, as by symmetry, is measured against the largest.
    sizes = np.abs(value)
    is_zero = (sizes <= _NOISE * changes.max(0)) & (sizes <= rtol * sizes.max())
    scale = np.maximum(np.where(is_zero, sizes.max(), sizes), 1e-100)
    *earlier, change = changes / scale
    if not earlier:
        return Estimate(value, _UNCONFIRMED * float(change.max()), float(change.max()))
    errors = np.maximum(_remainder(earlier[0], change, degree) * change, earlier[0] / _FASTEST)
    return Estimate(value, float(errors.max()), float(change.max()))


def _remainder(earlier: Array, change: Array, degree: int) -> Array:
    """Return the ratio of the remaining error to the last change.

    Beside a singularity, the error falls only like a power k^(−p) of the degree k, and the changes
    like k^(−p−1). Two changes give p.
    """
    fall = np.maximum(earlier, 1e-100) / np.maximum(change, 1e-100)
    p = np.log(fall) / np.log((degree - 0.5) / (degree - 1.5)) - 1
    remainder = 1 / np.expm1(np.clip(p, 0.01, 100) * np.log(degree / (degree - 1)))
    return np.clip(_SAFETY * remainder, *_FACTORS)
