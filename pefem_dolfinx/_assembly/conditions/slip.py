"""Slip constraints, for which the projector is ``P = n nᵀ``."""

import numpy.typing as npt
from dolfinx import fem

from ..._extension.points import CellPoints
from ..._pointwise import Values
from ..._support.arrays import Array
from .condition import BoundaryCondition, DirectionalCondition, States
from .values import GivenValue, Value


class Slip(DirectionalCondition):
    """A constraint on the normal component of a vector. Its value is a scalar."""

    name = "slipbc"

    def value_shape(self) -> tuple[int, ...]:
        return ()

    def projector(self, n: Array) -> Array:
        return n[:, None] * n

    def target(self, value: Value, points: CellPoints) -> list[Values]:
        assert points.normal is not None
        (normal_component,) = value.at(points)
        return list(normal_component * points.normal)


def slipbc(
    value: GivenValue, facets: npt.ArrayLike, V: fem.FunctionSpace, *, states: States = None
) -> BoundaryCondition:
    """Create a slip constraint, ``u·n = value``, imposed on the true boundary.

    ``n`` is the normal of the true boundary. The tangential components keep their natural
    condition, so the tangential traction is zero unless a ``ds`` term sets it. Where slip faces
    meet at more than about 10°, both normals are constrained. Dirichlet conditions take precedence
    in the components that they constrain.

    Collective.

    Args:
        value: The outward normal component: a scalar, in any form that :func:`dirichletbc` accepts.
            On an interface, the normal is that of the side ``"+"``.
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
        ValueError: If ``V`` is not a Lagrange space of such vectors, or ``value`` is not a scalar.
            Also for the invalid facets, meshes and values that :func:`dirichletbc` refuses.
        NotImplementedError: If ``V`` has a discontinuous, Real or unsupported element.

    Example:
        Move the rim of the unit disk outwards by 0.1, and leave it free to slide. The solution of
        ``Δu = 0`` is ``u = 0.1 (x, y)``, and the integral of ``div u`` is 0.2π.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
        >>> bc = pefem.slipbc(0.1, data.faces("circle"), V)
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = ufl.inner(fem.Function(V), v) * ufl.dx  # no load
        >>> uh = pefem.LinearProblem(
        ...     a, L, boundary=data.boundary, bcs=[bc], petsc_options_prefix="slip_"
        ... ).solve()
        >>> print(f"{pefem.integrate(ufl.div(uh) * ufl.dx, data.boundary).real:.5f}")
        0.62832
    """
    return BoundaryCondition(Slip(value, facets, V, states))
