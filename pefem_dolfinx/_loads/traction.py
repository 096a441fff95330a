"""The public function ``traction``."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .._assembly.terms.measures import Measures, Place, Rule
from .._boundary.facets import facet_mask
from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, unpack
from .._support.arrays import Array
from .._support.parallel import collective
from .._support.points import checked_point

_RULE = Rule(Place.SURFACE, 3, 10)
_VARYING = ufl.classes.GeometricQuantity, ufl.classes.FormArgument


class Section(NamedTuple):
    """The area of some faces, their centroid ``c``, and ``∫ (x − c) ⊗ (x − c)`` over them."""

    area: float
    centroid: Array
    spread: Array


def traction(
    faces: npt.ArrayLike,
    boundary: TrueBoundary,
    *,
    force: npt.ArrayLike | Expr | None = None,
    moment: npt.ArrayLike | Expr | None = None,
    about: npt.ArrayLike | None = None,
) -> Expr:
    """Create a traction that has a given total force and moment on the true faces. Collective.

    The traction is ``t = force / area + ω × (x − c)``, where ``c`` is the centroid of the faces. Of
    all tractions with this resultant, it has the least L2 norm. Apply it as
    ``inner(t, v) * faces.ds``. In 2D, the force and the moment are per unit thickness.

    Args:
        faces: A selection from :meth:`MeshData.faces`, or the local indices of exterior facets.
        boundary: The true boundary.
        force: The total force, with one component for each coordinate. It may be a ``Constant``, or
            a UFL expression of constants, and the traction then follows their values.
        moment: The total moment about the point ``about``: a vector in 3D, and in 2D a number that
            is positive counterclockwise. It may be a ``Constant`` too.
        about: The point at which the force acts, which may lie outside the part. By default it is
            the centroid of the faces, so that a force alone gives a uniform traction.

    Returns:
        A UFL vector that is linear in ``x``.

    Raises:
        TypeError: If ``boundary`` is not a :class:`TrueBoundary`, or neither ``force`` nor
            ``moment`` is given.
        ValueError: If ``faces`` are not exterior facets of the mesh, or ``force``, ``moment`` or
            ``about`` has the wrong shape, is not finite or varies in space.

    Example:
        A torque of 2π on the unit circle is a tangential traction of size one.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> rim = data.faces("circle")
        >>> t = pefem.traction(rim, data.boundary, moment=2 * np.pi)
        >>> print(f"{pefem.evaluate(t, [[1, 0, 0]], data.boundary)[0, 1].real:.6f}")
        1.000000
    """
    record = unpack(boundary)
    msh = record.mesh
    gdim = msh.geometry.dim
    with collective(msh.comm):
        if force is None and moment is None:
            raise TypeError("traction needs force=, moment= or both.")
        F = _load(msh, "force", force, (gdim,))
        M = _load(msh, "moment", moment, (3,) if gdim == 3 else ())
        point = None if about is None else checked_point("about", about, gdim)
    area, centroid, spread = _section(record, facet_mask(msh, faces))
    r = ufl.SpatialCoordinate(msh) - _constant(msh, centroid)
    arm = _constant(msh, np.zeros(gdim) if point is None else point - centroid)
    uniform = F * _constant(msh, 1 / area)
    if gdim == 2:
        omega = (M + ufl.dot(ufl.perp(arm), F)) * _constant(msh, 1 / spread.trace())
        return uniform + omega * ufl.perp(r)
    compliance = np.linalg.inv(spread.trace() * np.eye(3) - spread)
    return uniform + ufl.cross(_constant(msh, compliance) * (M + ufl.cross(arm, F)), r)


def _constant(msh: Mesh, value: npt.ArrayLike) -> fem.Constant:
    """Wrap a value, so that forms with another load or on another mesh need no new compilation."""
    return fem.Constant(msh, np.array(value, dtype=default_scalar_type))


def _load(msh: Mesh, name: str, given: npt.ArrayLike | Expr | None, shape: tuple[int, ...]) -> Expr:
    """Check a user's force or moment, and return it as a UFL expression."""
    if isinstance(given, list | tuple) and any(isinstance(item, Expr) for item in given):
        given = ufl.as_vector(given)
    load = given if isinstance(given, Expr) else _constant(msh, _numbers(name, given, shape))
    if load.ufl_shape != shape:
        wanted = f"a vector with {shape[0]} components" if shape else "one number"
        raise ValueError(
            f"On this {msh.geometry.dim}D mesh, {name} must be {wanted}, but it has the shape "
            f"{load.ufl_shape}."
        )
    if any(has_type(load, kind) for kind in _VARYING):
        raise ValueError(
            f"{name} is a total, so it cannot vary in space. Give numbers or a Constant, or write "
            "a distributed load directly in the form."
        )
    if any(domain != msh.ufl_domain() for domain in extract_domains(load)):
        raise ValueError(f"{name} belongs to another mesh. Create its Constant on boundary.mesh.")
    return load


def _numbers(name: str, given: npt.ArrayLike | None, shape: tuple[int, ...]) -> Array:
    values = np.zeros(shape) if given is None else np.asarray(given)
    if values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise ValueError(f"{name} must consist of finite numbers, not {given!r}.")
    if np.iscomplexobj(values) and not np.issubdtype(default_scalar_type, np.complexfloating):
        raise ValueError(f"{name} is complex. Use a complex build of DOLFINx.")
    return values


def _section(record: BoundaryRecord, mask: Array) -> Section:
    """Integrate over the true faces of some exterior facets. Collective."""
    comm = record.mesh.comm
    gdim = record.mesh.geometry.dim
    record.check_unmoved()
    if record.interface is not None:  # a dS term covers an interface once
        mask = record.interface.with_twins(mask) & (record.facets.side >= 0)
    measures = Measures(record)
    points = [np.zeros((gdim, 0))]
    weights = [np.zeros(0)]
    with collective(comm):
        for batch in measures.batches(_RULE, np.flatnonzero(mask)):
            points.append(batch.points.x.reshape(gdim, -1))
            weights.append(batch.weight.ravel())
    x = np.hstack(points)
    w = np.concatenate(weights)
    area = comm.allreduce(w.sum())
    centroid = comm.allreduce(x @ w) / area
    r = x - centroid[:, None]
    return Section(area, centroid, comm.allreduce((r * w) @ r.T))
