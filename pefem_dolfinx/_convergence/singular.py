"""Recognise the results that no mesh can make converge.

A *history* has the estimates of one result at one degree, on a sequence of refined meshes.
"""

from itertools import pairwise

import numpy as np

from .estimates import Estimate
from .peaks import PeakErrors

_GROWTH = 1.04  # the least factor by which a singular value grows when its cells are halved
# In one material, a gradient is at most as singular as r^(−1/2). A faster growth is that of a point
# load, or of a thin layer that is not resolved yet, and only more levels tell these apart.
_STEEPEST = 0.8
_MORE_LEVELS = 6
_KEPT = 0.5  # a smooth field loses more than this of its error and of its relief in two levels


def is_suspect(peak: PeakErrors) -> bool:
    """Return whether a peak looks singular on one mesh: it is steep, and the degrees differ on it.

    A still larger difference is that of a layer which the cells do not resolve.
    """
    return peak.relief > 0.4 and 0.08 < peak.change < 0.35


def is_singular(history: list[Estimate]) -> bool:
    """Return whether a result grows without bound.

    A singular field looks the same on every scale. So its peak grows by a steady factor with each
    level, and neither the degrees nor the values within the peak's cell come closer.
    """
    last = history[-1]
    if last.peak is None:
        return _grows_steadily(history[-5:])
    peaks = [estimate.peak for estimate in history if estimate.peak is not None]
    levels = np.log2([peak.size / last.peak.size for peak in peaks])
    # Compare with the latest mesh that is two refinements back, and clearly coarser at the peak.
    if not len(coarser := np.flatnonzero(levels[:-2] >= 1.2)):
        return False
    start = coarser[-1]
    exponent = np.log2(_growth(history[start], last)) / levels[start]
    if exponent > _STEEPEST and levels.max() < _MORE_LEVELS:
        return False
    is_alike = all(
        last.peak.relief >= _KEPT * peak.relief and last.change >= _KEPT * peak.change
        for peak in peaks[start:]
    )
    return bool(exponent > np.log2(_GROWTH) and is_alike and _growth(history[-2], last) > 1)


def _grows_steadily(recent: list[Estimate]) -> bool:
    """Return whether a number has grown on four meshes in a row, while its degrees stay apart."""
    growth = [_growth(coarse, fine) for coarse, fine in pairwise(recent)]
    is_steady = len(growth) == 4 and min(growth) > _GROWTH and growth[-1] < 2**_STEEPEST
    return is_steady and recent[-1].change >= 0.7 * recent[0].change


def is_zero(history: list[Estimate]) -> bool:
    """Return whether a result does not grow, and stays about as small as its own error."""
    recent = history[-5:]
    is_noise = len(recent) == 5 and np.median([estimate.change for estimate in recent]) >= 0.5
    return bool(is_noise and recent[-1].change >= 0.5 and _growth(recent[0], recent[-1]) <= 3)


def _growth(coarse: Estimate, fine: Estimate) -> float:
    return max(float(np.abs(fine.value).max()), 1e-100) / max(np.abs(coarse.value).max(), 1e-100)
