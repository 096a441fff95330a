"""Estimate from the digits of coordinates how far a file or a data type has rounded them."""

import numpy as np

from .._support.arrays import Array, groups

_MOST_DIGITS = 11  # more digits than these count as exact
_FEWEST_DIGITS = 4  # with fewer digits than these, the numbers are round by design
_SAMPLE = 6000
_SINGLE = float(np.finfo(np.float32).eps)


def rounding_of(x: Array) -> float:
    """Return a bound on the distance by which rounding has moved points, or 0 if none is seen.

    It recognises single precision, and decimals of a fixed length, precision or width, also after
    a scaling by a power of ten. ``x`` may have any shape.
    """
    values = np.unique(x[np.isfinite(x)])
    largest = np.abs(values).max(initial=0.0)
    values = values[np.abs(values) > 1e-6 * largest]  # not the round-off of a zero
    values = values[:: len(values) // _SAMPLE + 1]
    if not len(values) or largest > np.finfo(np.float32).max:
        return 0.0
    is_single = (values.astype(np.float32) == values).all()
    digits = _digits(values, _SINGLE / 2, 6) if is_single else _digits(values, 4e-15, _MOST_DIGITS)
    if digits.max() < _FEWEST_DIGITS:
        return 0.0
    is_decimal = np.isfinite(digits).all() and _end_at_random(values, digits)
    step = _largest_step(values, digits) if is_decimal else 0.0
    return 2 * max(step, is_single * _SINGLE * largest)


def _decades(values: Array) -> Array:
    return np.floor(np.log10(np.abs(values)) + 1e-12)


def _digits(values: Array, tolerance: float, most: int) -> Array:
    """Return the number of significant decimal digits of each value, or inf if above ``most``."""
    mantissas = np.abs(values) / 10 ** _decades(values)
    digits = np.full(len(values), np.inf)
    for count in range(most, 0, -1):
        digits[np.abs(np.round(mantissas, count - 1) - mantissas) <= tolerance * mantissas] = count
    return digits


def _end_at_random(values: Array, digits: Array) -> bool:
    """Return whether the long values end in several digits. Those of 1/16, 3/16, ... end in 5."""
    last = np.round(np.abs(values) / 10 ** (_decades(values) + 1 - digits)) % 10
    return len(np.unique(last[digits >= _FEWEST_DIGITS])) > 2


def _largest_step(values: Array, digits: Array) -> float:
    """Return the largest unit of a last digit.

    In a field of fixed width, a sign or a leading zero costs a digit. So the digits are counted for
    each sign and decade. Where they are far fewer than elsewhere, the numbers are round by design.
    """
    decades = _decades(values)
    steps = []
    for _, alike in groups((2 * decades + (values < 0)).astype(np.int64)):
        count = digits[alike].max()
        if len(alike) < 3 or count < digits.max() - 2:
            count = digits.max()
        steps.append(10.0 ** (decades[alike[0]] + 1 - count))
    return float(max(steps))
