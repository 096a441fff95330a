"""Values at points of the true domain."""

import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._assembly.analysis.integrals import check_functions
from .._assembly.terms.limits import with_limits
from .._boundary.true_boundary import TrueBoundary, unpack
from .._extension.points import CellPoints
from .._kernels.build import SCALAR
from .._pointwise import Program
from .._support.arrays import Array, chunks, padded, place
from .._support.parallel import collective
from .locate import locate

_POINTS_AT_ONCE = 16384


def evaluate(
    expr: Expr, points: npt.ArrayLike, boundary: TrueBoundary, *, outside: str = "raise"
) -> Array:
    """Evaluate a function or UFL expression at points of the true domain. Collective.

    Points may lie on the true boundary, or between it and the mesh. Each rank gets the values at
    the points that it passed; the ranks may pass the same points or different ones. A point that
    several cells share is evaluated in one of them, and that choice does not depend on the number
    of ranks.

    Where a denominator vanishes, as that of ``u[0] / r`` does on the axis of an axisymmetric model,
    the value is the limit from within the cell. It is infinite or NaN if there is no such limit.

    After :func:`split_regions`, the true interfaces determine the region of a point. A point on an
    interface belongs to the side ``"+"``, which has the lower cell tag.

    Args:
        expr: A ``Function``, or a UFL expression such as a stress.
        points: The points, one in each row: shape ``(n, 3)``, or also ``(n, 2)`` in 2D.
        boundary: The true boundary of the mesh.
        outside: What to do with points outside the true domain: ``"raise"`` raises an error, and
            ``"nan"`` returns NaN for them.

    Returns:
        The values, as an array of shape ``(n, *expr.ufl_shape)``.

    Raises:
        TypeError: If ``boundary`` is not a :class:`TrueBoundary`.
        ValueError: If a point is outside the true domain and ``outside`` is ``"raise"``, ``points``
            or ``outside`` is invalid, ``expr`` contains a test or trial function or a function on
            another mesh, or the mesh has moved since ``boundary`` was created.
        NotImplementedError: If an element or a UFL operator in ``expr`` is not supported.

    Example:
        Evaluate r² inside the unit disk, on its true boundary, and outside it.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2)))
        >>> u.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
        >>> points = [(0.5, 0.0), (0.6, 0.8), (2.0, 0.0)]
        >>> values = pefem.evaluate(u, points, data.boundary, outside="nan")
        >>> print(*(f"{value:.8f}" for value in values))
        0.25000000 1.00000000 nan
    """
    record = unpack(boundary)
    if outside not in ("raise", "nan"):
        raise ValueError(f'outside must be "raise" or "nan", not {outside!r}.')
    msh = record.mesh
    expr = ufl.as_ufl(expr)
    comm = msh.comm
    gdim = msh.geometry.dim
    check_functions(extract_coefficients(expr), msh)
    program = Program.of_expression(expr)
    with collective(comm):
        mine = _checked_points(points, gdim)

    # All ranks work on all distinct points, and each fills in the values in its own cells.
    everyone = comm.allgather(mine)
    x, position = np.unique(np.vstack(everyone), axis=0, return_inverse=True)
    values = np.zeros((len(x), int(np.prod(expr.ufl_shape))), dtype=SCALAR)
    missing = np.zeros(len(x), dtype=bool)
    for part in chunks(len(x), _POINTS_AT_ONCE):
        rank, cells = locate(record, x[part])
        missing[part] = rank < 0
        here = np.flatnonzero(rank == comm.rank)
        with collective(comm):
            one_in_each_cell = x[part][here, :gdim].T[:, :, None]  # (gdim, cells, 1)
            at = CellPoints(msh, cells[here], one_in_each_cell)
            for component, value in (with_limits(program, at) if len(here) else {}).items():
                values[part.start + here, component] = np.ravel(value)
    if outside == "raise" and missing.any():
        raise ValueError(
            f"The point {place(x[missing][0, :gdim])} is outside the true domain "
            f"({missing.sum()} of {len(x)} points are outside). Check the points, or pass "
            'outside="nan".'
        )
    values = comm.allreduce(values)
    values[missing] = np.nan
    first = sum(map(len, everyone[: comm.rank]))
    rows = position.ravel()[first : first + len(mine)]
    return values[rows].reshape(len(mine), *expr.ufl_shape)


def _checked_points(points: npt.ArrayLike, gdim: int) -> Array:
    """Check a user's points, and return them with shape ``(n, 3)``."""
    x = np.asarray(points, dtype=np.float64)
    x = np.atleast_2d(x) if x.size else np.zeros((0, 3))
    if x.ndim != 2 or x.shape[1] not in (gdim, 3):
        raise ValueError(f"points must have shape (n, 3), one point in each row, not {x.shape}.")
    if not np.isfinite(x).all() or x[:, gdim:].any():
        raise ValueError("points must be finite and, on a 2D mesh, have z = 0.")
    return padded(x.T).T
