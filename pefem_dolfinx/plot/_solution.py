"""Pictures of a field on the true domain, and of mode shapes."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from ufl.classes import Expr

from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, unpack
from .._extension.fields import piola_fields
from .._results.evaluate import evaluate
from .._results.extrema.extremum import Extremum
from .._results.surfaces import Surfaces
from .._support.arrays import Array, place, unit
from .._support.parallel import anywhere, collective, extent
from ._figure import FilePath, drawn, drawn_in_panels, on_rank_0
from ._mesh import curves
from ._painting import Limits, Mark, add_colour_bar, natural_scale, paint
from ._render.camera import directions
from ._samples import as_scalar, checked_expression, sampled
from ._sections import checked_plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OBLIQUE = np.array([0.4, -0.7, 0.45])  # turns the view from a section's normal, to show depth


def solution(
    expr: Expr,
    boundary: TrueBoundary,
    *,
    title: str = "",
    path: FilePath = None,
    view: npt.ArrayLike | None = None,
    limits: Limits | None = None,
    mark: Extremum | npt.ArrayLike | None = None,
    displacement: Expr | None = None,
    scale: float | None = None,
    section: npt.ArrayLike | None = None,
) -> "Figure | None":
    """Plot a function or UFL expression on the true domain; in 3D, on its surface. Collective.

    The colours show the real part of a scalar, or the norm of a vector or tensor. In 2D, thin lines
    mark the interfaces of :func:`~pefem_dolfinx.split_regions`. In 3D only the outer surface is
    drawn, unless there is a ``section``.

    Args:
        expr: The ``Function`` or UFL expression to plot.
        boundary: The true boundary of the mesh.
        title: The title of the plot.
        path: A file to save the figure to. Missing folders are created.
        view: In 3D, the direction from the part to the eye, such as ``(1, -1, 1)``. It sets the
            viewing angles of the ``Axes3D``. By default the view faces the section or the mark.
        limits: The values at the two ends of the colour scale. Either may be ``None``.
        mark: A point to draw a ring around, or the result of :func:`~pefem_dolfinx.maximum` or
            :func:`~pefem_dolfinx.minimum`. A legend gives the value there. In 3D the ring is pale
            where the part hides the point.
        displacement: A vector field by which the part is drawn deformed.
        scale: The factor of the displacement, which the plot states. By default, the largest
            displacement is drawn as a tenth of the part's size.
        section: In 3D, a point and a normal, such as ``((0, 0, 0), (0, -1, 0))``. The part is cut
            by that plane, and the side that the normal points to is removed.

    Returns:
        The Matplotlib figure on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If ``expr`` or ``displacement`` is not a ``Function`` or a UFL expression, or
            ``boundary`` is not a :class:`~pefem_dolfinx.TrueBoundary`.
        ValueError: If ``expr`` contains a test or trial function or a function on another mesh, an
            option has the wrong shape or range, the mark is outside the domain, the section removes
            the whole part, or the mesh has moved since ``boundary`` was created.
        NotImplementedError: If an element or a UFL operator in ``expr`` is not supported.
        ImportError: If Matplotlib is not installed.

    Example:
        On an annulus with the radii 1 and 2, the colour scale of r² runs from 1 to 4.

        >>> data = pefem.io.read_cad("demos/geometry/annulus.geo", MPI.COMM_WORLD, h=0.5)
        >>> u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2)))
        >>> u.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
        >>> figure = pefem.plot.solution(u, data.boundary, title="r²", path="output/u.png")
        >>> limits = figure.axes[0].collections[0].get_clim() if figure else None  # on rank 0
        >>> low, high = MPI.COMM_WORLD.bcast(limits)
        >>> print(f"{low:.6f} {high:.6f}")
        1.000000 4.000000
    """
    record = unpack(boundary)
    msh = record.mesh
    dim = msh.topology.dim
    eye = None if view is None else directions(view)[0]
    checked_expression("plot.solution", expr, msh)
    ends = _checked_limits(limits)
    _check_displacement(displacement, scale, record)
    plane = None
    if section is not None:
        if dim == 2:
            raise ValueError("section needs a solid. In 2D, use plot.line.")
        plane = checked_plane(section, extent(msh.comm, msh.geometry.x))
        sideways = _OBLIQUE - (_OBLIQUE @ plane.normal) * plane.normal
        eye = unit(plane.normal + sideways) if eye is None else eye
    ring = None if mark is None else _checked_mark(mark, expr, displacement, boundary)
    patches = sampled(record, expr, displacement, plane)
    if not anywhere(msh.comm, len(patches.x)):
        raise ValueError("The section removes the whole part. Move it, or reverse its normal.")
    # In 2D, the outline shows the part before its deformation.
    lines = _lines(record, 1 if displacement is None else 0)

    def draw(axes: "Axes") -> None:
        factor = 0.0
        if displacement is not None:
            factor = natural_scale(patches) if scale is None else scale
            axes.set_title(f"{title}\n(deformation magnified × {factor:g})".lstrip())
        moved = ring and ring._replace(point=ring.point + factor * ring.u)
        colours = paint(axes, patches.displaced(factor), ends, eye, moved)
        add_colour_bar(axes, colours, ends, patches.values)
        _draw_lines(axes, lines, "white" if displacement is None else "0.5")

    return drawn(msh.comm, draw, title, path, dim)


def modes(
    functions: Sequence[Expr],
    boundary: TrueBoundary,
    *,
    labels: Sequence[str | float] | None = None,
    title: str = "",
    path: FilePath = None,
    view: npt.ArrayLike | None = None,
) -> "Figure | None":
    """Plot mode shapes side by side. Collective.

    A mode with as many components as the space has dimensions is drawn as a deformed shape, and is
    coloured by its norm. Any other mode, and an H(curl) or H(div) function, is drawn as in
    :func:`solution`. Each has its own scale.

    Args:
        functions: The modes, as :meth:`EigenProblem.solve <pefem_dolfinx.EigenProblem.solve>`
            returns them, or a UFL expression for each.
        boundary: The true boundary of the mesh.
        labels: A text or a number for each mode, such as its frequency.
        title: The title of the plot.
        path: A file to save the figure to. Missing folders are created.
        view: In 3D, the direction from the part to the eye, such as ``(1, -1, 1)``.

    Returns:
        The Matplotlib figure on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If ``functions`` is not a list of functions or expressions, or ``boundary`` is
            not a :class:`~pefem_dolfinx.TrueBoundary`.
        ValueError: If there is no mode, the number of labels differs, or as for :func:`solution`.
        NotImplementedError: If an element or a UFL operator in a mode is not supported.
        ImportError: If Matplotlib is not installed.
    """
    record = unpack(boundary)
    msh = record.mesh
    dim = msh.topology.dim
    eye = None if view is None else directions(view)[0]
    if not isinstance(functions, list | tuple):
        raise TypeError(f"plot.modes takes a list of modes, not a {type(functions).__name__}.")
    labels = [f"mode {i + 1}" for i in range(len(functions))] if labels is None else list(labels)
    if not functions or len(labels) != len(functions):
        raise ValueError(f"Got {len(functions)} modes and {len(labels)} labels. Give one for each.")
    outline = _lines(record, 0)
    shapes = []
    for mode in functions:
        checked_expression("Each entry of plot.modes", mode, msh)
        is_flux = isinstance(mode, fem.Function) and piola_fields(mode.ufl_element())
        is_vector = mode.ufl_shape == (dim,) and not is_flux
        shapes.append(sampled(record, mode, mode if is_vector else None, None))

    def draw(i: int, axes: "Axes") -> None:
        patches = shapes[i]
        paint(
            axes,
            patches.displaced(natural_scale(patches) * patches.u.any()),
            (None, None),
            eye,
            None,
        )
        _draw_lines(axes, outline, "0.5")
        label = labels[i]
        axes.set_title(label if isinstance(label, str) else f"{np.real_if_close(label).item():.5g}")
        axes.set_axis_off()

    return drawn_in_panels(msh.comm, draw, len(shapes), title, path, dim)


def _checked_limits(limits: Limits | None) -> Limits:
    ends = [None, None] if limits is None else np.ravel(np.array(limits, dtype=object)).tolist()
    numbers = [end for end in ends if end is not None]
    is_finite = all(isinstance(end, Real) and np.isfinite(float(end)) for end in numbers)
    if len(ends) != 2 or not is_finite or (len(numbers) == 2 and numbers[0] >= numbers[1]):
        raise ValueError(
            f"limits must be a lower and a higher value, such as (0, 250) or (None, 250), not "
            f"{limits!r}."
        )
    return ends[0], ends[1]


def _check_displacement(
    displacement: Expr | None, scale: float | None, record: BoundaryRecord
) -> None:
    """Collective."""
    if displacement is None:
        if scale is not None:
            raise ValueError("scale is the factor of a displacement. Pass displacement=uh too.")
        return
    dim = record.mesh.topology.dim
    if checked_expression("displacement", displacement, record.mesh).ufl_shape != (dim,):
        raise ValueError(
            f"displacement must be a vector of {dim} components, but has the shape "
            f"{displacement.ufl_shape}. Build one with ufl.as_vector."
        )
    if scale is not None and not (isinstance(scale, Real) and np.isfinite(float(scale))):
        raise ValueError(f"scale must be a finite number, not {scale!r}.")


def _checked_mark(
    mark: Extremum | npt.ArrayLike, expr: Expr, displacement: Expr | None, boundary: TrueBoundary
) -> Mark:
    """Find what to show for a user's ``mark``. Collective."""
    dim = boundary.mesh.topology.dim
    point = np.asarray(mark.point if isinstance(mark, Extremum) else mark)
    if point.shape not in ((dim,), (3,)) or point.dtype.kind not in "iuf":
        raise ValueError(f"mark must be one point, or what maximum returns, not {mark!r}.")
    u = np.zeros(dim)
    if displacement is not None:
        u = np.nan_to_num(evaluate(displacement, [point], boundary, outside="nan")[0].real)
    if isinstance(mark, Extremum):
        value = mark.value
    else:
        value = evaluate(as_scalar(expr), [point], boundary)[0].real
    size = np.abs(point).max()
    shown = place(np.round(point[:dim], 3 - int(np.log10(size))) + 0.0 if size else point[:dim])
    return Mark(point[:dim].astype(np.float64), u, f"{value:.4g} at {shown}")


def _lines(record: BoundaryRecord, side: int) -> Array:
    """Gather the outline (side 0) or the interfaces (side 1) of a plane domain. Collective."""
    lines = np.zeros(0)
    if record.mesh.topology.dim == 2 and (record.split or side == 0):
        surfaces = Surfaces(record)
        with collective(record.mesh.comm):
            lines = curves(surfaces, side)
    return on_rank_0(record.mesh.comm, lines)[0]


def _draw_lines(axes: "Axes", lines: Array, colour: str) -> None:
    from matplotlib.collections import LineCollection

    if len(lines):
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.4))
        axes.autoscale_view()
