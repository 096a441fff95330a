"""A smooth curve through the vertices of a mesh."""

from collections.abc import Iterator

import numpy as np

from .._support.arrays import Array, dot, padded, perpendicular, unit
from ._chart import Chart
from ._parametric import Parametric

_ARC = np.radians(120)  # an arc that turns by less than this cannot double back on itself


class Spline:
    """The interpolating spline through ordered points ``(2, n)``, of at most the given degree.

    Attributes:
        gaps: For each segment, the distance from its midpoint to the spline.
        errors: For each segment, an error estimate: the distance at its middle between this spline
            and the spline whose degree is lower by two.
    """

    def __init__(self, x: Array, closed: bool, degree: int) -> None:
        from scipy.interpolate import make_interp_spline  # slow to import and often not needed

        y = np.hstack([x, x[:, :1]]).T if closed else x.T  # (points, 2)
        ends = "periodic" if closed else None
        degree = min(degree, x.shape[1] - 1)
        if closed and degree % 2 == 0:
            degree -= 1
        lengths = chords = np.linalg.norm(np.diff(y, axis=0), axis=1)
        gauss_points, gauss_weights = np.polynomial.legendre.leggauss(6)
        for _ in range(4):  # chord lengths limit the order to four; arc lengths do not
            t = np.concatenate([[0], np.cumsum(lengths)])
            t /= t[-1]
            spline = make_interp_spline(t, y, degree, bc_type=ends)
            middle = (t[1:] + t[:-1]) / 2
            half = np.diff(t) / 2
            at = middle[:, None] + half[:, None] * gauss_points  # (segments, points)
            arc_lengths = np.linalg.norm(spline(at, 1), axis=2) @ gauss_weights * half
            lengths = np.minimum(arc_lengths, 2 * chords)  # or a loop would keep growing

        rougher = make_interp_spline(t, y, max(degree - 2, 1), bc_type=ends)
        self._spline = spline
        self._t = t
        self._tangent = unit(spline(middle, 1).T)
        normal = perpendicular(self._tangent[None])
        self.gaps = np.abs(dot((spline(middle) - (y[1:] + y[:-1]) / 2).T, normal))
        self.errors = np.abs(dot((spline(middle) - rougher(middle)).T, normal))
        self.errors[lengths == 2 * chords] = np.inf

    def arcs(self, wanted: Array) -> Iterator[tuple[slice, Parametric]]:
        """Split the segments marked in ``wanted`` into arcs. Yield each arc's segments and shape.

        Where the curve comes close to itself, as at a trailing edge, the closest point on the whole
        curve could be on the wrong side. The closest point on an arc cannot.
        """
        heading = np.unwrap(np.arctan2(self._tangent[1], self._tangent[0]))
        stop = 0
        while wanted[stop:].any():
            start = stop + int(wanted[stop:].argmax())
            # The arc ends before the first segment that is not wanted or exceeds _ARC.
            ahead = heading[start:]
            turned = np.maximum.accumulate(ahead) - np.minimum.accumulate(ahead)
            may_join = wanted[start:] & (turned <= _ARC)
            stop = start + int(np.logical_and.accumulate(may_join).sum())
            yield slice(start, stop), self._arc(self._t[start], self._t[stop])

    def _arc(self, first: float, last: float) -> Parametric:
        chart = Chart(lambda s: padded(self._spline(first + (last - first) * s[0]).T), 1)
        return Parametric(chart, "fitted curve", 0.05)
