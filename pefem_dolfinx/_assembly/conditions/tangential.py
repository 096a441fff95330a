"""Tangential constraints, for which the projector is ``P = I − n nᵀ``."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._support.arrays import Array
from .condition import BoundaryCondition, DirectionalCondition, States
from .values import GivenValue


class Tangential(DirectionalCondition):
    """A constraint on the tangential part of a vector. The value's normal component is ignored."""

    name = "tangentialbc"

    def projector(self, n: Array) -> Array:
        return np.eye(len(n))[:, :, None, None] - n[:, None] * n


def tangentialbc(
    value: GivenValue, facets: npt.ArrayLike, V: fem.FunctionSpace, *, states: States = None
) -> BoundaryCondition:
    """Create a tangential constraint, ``u × n = value × n``, imposed on the true boundary.

    ``n`` is the normal of the true boundary. The normal component keeps its natural condition, so
    the normal traction is zero unless a ``ds`` term sets it. Where constrained faces meet at an
    angle, the whole vector is constrained. To constrain the tangential part of an H(curl) field,
    use :func:`dirichletbc`.

    Collective.

    Args:
        value: A vector, in any form that :func:`dirichletbc` accepts. Its normal component is
            ignored.
        facets: The indices of exterior facets, or a selection from :meth:`MeshData.faces`.
        V: A Lagrange space of vectors with one component for each coordinate, or such a subspace
            ``W.sub(i)``.
        states: Known functions that obey the condition too, such as the last time step: a list,
            or a dict from each function to its own boundary value. Only the
            :doc:`symmetric form </symmetric>` needs them, if their gradients are in a flux.

    Returns:
        The condition, for the ``bcs`` argument of a problem class or of the functions in
        :mod:`pefem_dolfinx.petsc`.

    Raises:
        TypeError: If an argument has the wrong type, as for :func:`dirichletbc`.
        ValueError: If ``V`` is not a Lagrange space of such vectors, or ``value`` has the wrong
            shape. Also for the invalid facets, meshes and values that :func:`dirichletbc` refuses.
        NotImplementedError: If ``V`` has a discontinuous, Real or unsupported element.

    Example:
        Rotate the rim of the unit disk, and leave it free in the radial direction. The solution of
        ``Δu = 0`` is ``u = (−y, x)``, and the integral of ``curl u`` is 2π.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
        >>> bc = pefem.tangentialbc(lambda x: (-x[1], x[0]), data.faces("circle"), V)
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = ufl.inner(fem.Function(V), v) * ufl.dx  # no load
        >>> uh = pefem.LinearProblem(
        ...     a, L, boundary=data.boundary, bcs=[bc], petsc_options_prefix="tangential_"
        ... ).solve()
        >>> print(f"{pefem.integrate(ufl.curl(uh) * ufl.dx, data.boundary).real:.5f}")
        6.28319
    """
    return BoundaryCondition(Tangential(value, facets, V, states))
