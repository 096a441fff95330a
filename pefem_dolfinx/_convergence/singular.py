"""Recognise the results that no mesh can make converge.

A *history* has the estimates of one result at one degree, on a sequence of refined meshes.
"""

import numpy as np

from .estimates import Estimate
from .peaks import PeakErrors

_LEAST_RISE = 0.004  # from one degree to the next, at an inner corner of about 182°
_GROWTH = 1.005  # the least factor by which a singular peak grows when its cells are halved
# In one material, a gradient is at most as singular as r^(−1/2). A faster growth is that of a point
# load, or of a thin layer that is not resolved yet, and only more levels tell these apart.
_STEEPEST = 0.8
_MORE_LEVELS = 6
_MOST_LEVELS = 14
_KEPT = 0.5  # a smooth field loses more than this of its error and of its relief in two levels


def is_suspect(peak: PeakErrors) -> bool:
    """Return whether a peak looks singular on one mesh.

    Either it is steep, and the degrees differ on it. Or it rises with the degree while the field
    around it hardly changes, as at a shallow inner corner. A still larger difference than that of
    any singularity belongs to a layer which the cells do not resolve.
    """
    is_steep = peak.relief > 0.4 and peak.change > 0.08
    rises_alone = peak.rise > max(_LEAST_RISE, 0.6 * peak.change, peak.from_afar)
    return (is_steep or rises_alone) and peak.change < 0.35


def is_singular(history: list[Estimate]) -> bool:
    """Return whether a result grows without bound.

    A singular field looks the same on every scale. So its peak grows by a steady factor with each
    level, and neither the degrees nor the values within the peak's cell come closer.
    """
    last = history[-1]
    if last.peak is None:
        return _grows_steadily(history[-_MOST_LEVELS - 1 :])
    peaks = [estimate.peak for estimate in history if estimate.peak is not None]
    levels = np.log2([peak.size / last.peak.size for peak in peaks])
    # Compare with the latest mesh that is two refinements back, and clearly coarser at the peak.
    if not len(coarser := np.flatnonzero(levels[:-2] >= 1.2)):
        return False
    start = coarser[-1]
    exponent = np.log2(_growth(history[start], last)) / levels[start]
    if exponent > _STEEPEST and levels.max() < _MORE_LEVELS:
        return False
    # The singular point may be just outside the user's region, in the same cell.
    if last.peak.left_out and levels.max() < _MOST_LEVELS:
        return False
    is_alike = all(
        last.peak.relief >= _KEPT * peak.relief and last.change >= _KEPT * peak.change
        for peak in peaks[start:]
    )
    return bool(exponent > np.log2(_GROWTH) and is_alike and _growth(history[-2], last) > 1)


def _grows_steadily(recent: list[Estimate]) -> bool:
    """Return whether a number has grown on many meshes in a row, by steps that do not shrink.

    A value close to a singular point grows in the same way, until the cells resolve its distance.
    """
    steps = np.diff([np.abs(estimate.value).max() for estimate in recent])
    if len(steps) < _MOST_LEVELS:
        return False
    return bool(steps.min() > 0 and steps[-3:].sum() >= 0.8 * steps[:3].sum())


def is_zero(history: list[Estimate]) -> bool:
    """Return whether a result does not grow, and stays about as small as its own error."""
    recent = history[-5:]
    is_noise = len(recent) == 5 and np.median([estimate.change for estimate in recent]) >= 0.5
    return bool(is_noise and recent[-1].change >= 0.5 and _growth(recent[0], recent[-1]) <= 3)


def _growth(coarse: Estimate, fine: Estimate) -> float:
    return max(float(np.abs(fine.value).max()), 1e-100) / max(np.abs(coarse.value).max(), 1e-100)
