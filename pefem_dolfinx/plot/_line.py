"""A plot of a field along a straight line."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt
from ufl.classes import Expr

from .._boundary.true_boundary import TrueBoundary, unpack
from .._results.evaluate import evaluate
from .._support.arrays import norm, place
from ._figure import FilePath, drawn
from ._samples import as_scalar, checked_expression

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 1001


def line(
    expr: Expr | Mapping[str, Expr],
    start: npt.ArrayLike,
    end: npt.ArrayLike,
    boundary: TrueBoundary,
    *,
    title: str = "",
    path: FilePath = None,
) -> "Figure | None":
    """Plot functions or UFL expressions against the distance along a straight line. Collective.

    A curve shows the real part of a scalar, or the norm of a vector or tensor. It has a gap where
    the line leaves the true domain. For the numbers themselves, use
    :func:`~pefem_dolfinx.evaluate`.

    Args:
        expr: A ``Function`` or UFL expression, or a dict from the name of a curve to one.
        start: The first point of the line.
        end: Its last point.
        boundary: The true boundary of the mesh.
        title: The title of the plot.
        path: A file to save the figure to. Missing folders are created.

    Returns:
        The Matplotlib figure on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If an expression or ``boundary`` has the wrong type.
        ValueError: If ``start`` and ``end`` are not two different points, the line misses the
            domain, or an expression contains a test or trial function or a function on another
            mesh.
        NotImplementedError: If an element or a UFL operator is not supported.
        ImportError: If Matplotlib is not installed.

    Example:
        Plot r² across an annulus. The curve has a gap at the hole.

        >>> data = pefem.io.read_cad("demos/geometry/annulus.geo", MPI.COMM_WORLD, h=0.5)
        >>> x = ufl.SpatialCoordinate(data.mesh)
        >>> figure = pefem.plot.line(x**2, (-2, 0), (2, 0), data.boundary, path="output/line.png")
    """
    msh = unpack(boundary).mesh
    first, last = (np.asarray(point, dtype=np.float64) for point in (start, end))
    is_point = first.shape == last.shape and first.shape in ((msh.geometry.dim,), (3,))
    if not (is_point and (length := norm(last - first)) > 0):
        raise ValueError(f"start and end must be two different points, not {start!r} and {end!r}.")
    given = dict(expr) if isinstance(expr, Mapping) and expr else {"": expr}
    points = np.linspace(first, last, _POINTS)
    values = {}
    for name, one in given.items():
        scalar = as_scalar(checked_expression("plot.line", one, msh))
        values[name] = evaluate(scalar, points, boundary, outside="nan").real
    if np.isnan(list(values.values())).all():
        raise ValueError(
            f"The line from {place(first)} to {place(last)} misses the domain. Check its "
            "coordinates and their units."
        )

    def draw(axes: "Axes") -> None:
        for name, curve in values.items():
            axes.plot(np.linspace(0, length, _POINTS), curve, label=name)
        axes.set(xlabel=f"distance from {place(first)} towards {place(last)}", xlim=(0, length))
        axes.grid(alpha=0.3)
        if any(values):
            axes.legend()

    return drawn(msh.comm, draw, title, path)
