"""The curves of the outer faces of a gmsh model, and which of them a motion carries onto others."""

from typing import NamedTuple

import numpy as np

from ..._boundary.alike.matrices import moved
from ..._support.arrays import Array, dot, norm
from .._gmsh.extents import sides_of
from .._gmsh.session import Model

_SAMPLES = 129
_MARKS = np.linspace(0, 1, 5)  # the fractions of its length at which a curve is compared
_ROUGHLY = 2e-3  # the error of those points on a sampled curve, over its length
_TOLERANCE = 1e-5  # the distance within which points coincide, over the size of the part
_NEWTON_STEPS = 5


class Curve(NamedTuple):
    """A curve's entity number, and its points ``(3, n)`` at the parameters ``u``."""

    tag: int
    u: Array
    x: Array

    @property
    def lengths(self) -> Array:
        """The length of the curve up to each point."""
        return np.concatenate([[0.0], np.cumsum(norm(np.diff(self.x)))])

    @property
    def marks(self) -> Array:
        """Points ``(3, 5)`` from end to end, which do not depend on the parametrisation."""
        lengths = self.lengths
        return np.array([np.interp(_MARKS * lengths[-1], lengths, row) for row in self.x])


class Outline:
    """The outer faces of a model of dimension ``dim``, and their curves.

    Attributes:
        tolerance: The distance within which points coincide.
        curves: The curves by their entity numbers, without those of zero length.
        corners: The ends of these curves, ``(3, n)``.
        rims: In 3D, the curves of each outer face.
    """

    def __init__(self, model: Model, dim: int) -> None:
        self._model = model
        self.tolerance = _TOLERANCE * float(norm(sides_of(model)))
        around = {t: model.getAdjacencies(dim - 1, t) for _, t in model.getEntities(dim - 1)}
        outer = {tag: rim.tolist() for tag, (parts, rim) in around.items() if len(parts) == 1}
        tags = outer if dim == 2 else set().union(*outer.values())
        curves = map(self._sampled, sorted(tags))
        self.curves = {c.tag: c for c in curves if c.lengths[-1] > self.tolerance}
        self.corners = np.hstack([curve.x[:, [0, -1]] for curve in self.curves.values()])
        rims = outer.items() if dim == 3 else ()
        self.rims = {tag: frozenset(rim) & frozenset(self.curves) for tag, rim in rims}

    def _sampled(self, tag: int) -> Curve:
        (low,), (high,) = self._model.getParametrizationBounds(1, tag)
        u = np.linspace(low, high, _SAMPLES)
        return Curve(tag, u, _columns(self._model.getValue(1, tag, u)))

    def images(self, motion: Array) -> dict[int, int]:
        """Return the curve that a motion carries each curve onto, for those that have one."""
        from scipy.spatial import KDTree  # slow to import

        curves = list(self.curves.values())
        marks = np.stack([curve.marks for curve in curves], axis=1)  # (3, curves, 5)
        targets = moved(motion, marks)
        reach = [_ROUGHLY * curve.lengths[-1] + self.tolerance for curve in curves]
        candidates = KDTree(marks.mean(2).T).query_ball_point(targets.mean(2).T, reach)
        found = {}
        for i, curve in enumerate(curves):
            for j in candidates[i]:
                apart = min(norm(targets[:, i] - marks[:, j, ::step]).max() for step in (1, -1))
                probes = moved(motion, curve.x[:, 5::13])
                if apart < reach[i] and self.locate(curves[j], probes)[1].all():
                    found[curve.tag] = curves[j].tag
        return found

    def inside_curves(self, x: Array) -> Array:
        """Return the points ``(3, n)`` that lie inside a curve, moved exactly onto it."""
        from scipy.spatial import KDTree  # slow to import

        x = x[:, KDTree(self.corners.T).query(x.T)[0] > self.tolerance]
        tree = KDTree(x.T)
        feet = [np.zeros((3, 0))]
        for curve in self.curves.values():
            reach = np.diff(curve.lengths).max()
            if near := sorted(set().union(*tree.query_ball_point(curve.x.T, reach))):
                u, is_on_it = self.locate(curve, x[:, near])
                feet.append(_columns(self._model.getValue(1, curve.tag, u))[:, is_on_it])
        return np.hstack(feet)

    def locate(self, curve: Curve, x: Array) -> tuple[Array, Array]:
        """Return the parameters of points ``(3, n)`` on a curve, and whether they lie on it.

        gmsh's own search may leave the range of the parameter, or stop early.
        """
        from scipy.spatial import KDTree  # slow to import

        nearest = KDTree((curve.x[:, 1:] + curve.x[:, :-1]).T / 2).query(x.T)[1]
        u = (curve.u[nearest] + curve.u[nearest + 1]) / 2
        for _ in range(_NEWTON_STEPS):
            misfit = x - _columns(self._model.getValue(1, curve.tag, u))
            tangent = _columns(self._model.getDerivative(1, curve.tag, u))
            step = dot(misfit, tangent) / np.maximum(dot(tangent, tangent), 1e-300)
            u = np.clip(u + step, curve.u[0], curve.u[-1])
        return u, norm(x - _columns(self._model.getValue(1, curve.tag, u))) < self.tolerance


def _columns(flat: Array) -> Array:
    """Turn gmsh's list of coordinates into points ``(3, n)``."""
    return np.reshape(flat, (-1, 3)).T
