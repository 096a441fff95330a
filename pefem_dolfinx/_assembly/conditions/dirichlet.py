"""Dirichlet conditions, for which the projector ``P`` is the identity."""

from dataclasses import replace

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._extension.fields import Field, node_points, piola_fields
from ..terms.measures import Rule
from .condition import BoundaryCondition, Condition, States
from .values import GivenValue


class Weak(Condition):
    """The Dirichlet condition ``∫ (E u(η) − g(η)) v = 0`` for all traces ``v`` of the space."""

    def check_space(self) -> None:
        """Accept any space that has boundary dofs."""


class Nodal(Condition):
    """The Dirichlet condition of :class:`Weak`, with the boundary nodes as quadrature points."""

    def check_space(self) -> None:
        if self.V.mesh.geometry.dim == 3:
            raise ValueError('enforce="nodal" is for 2D meshes only. Use enforce="weak" in 3D.')
        if piola_fields(self.V.ufl_element()):
            raise ValueError('enforce="nodal" needs Lagrange elements. Use enforce="weak".')

    def rule(self, field: Field) -> Rule:
        along_edge = node_points(field)[0, :, 0]
        return replace(super().rule(field), nodes=tuple(np.round(along_edge, 15).tolist()))


def dirichletbc(
    value: GivenValue,
    facets: npt.ArrayLike,
    V: fem.FunctionSpace,
    *,
    enforce: str = "weak",
    states: States = None,
) -> BoundaryCondition:
    """Create a Dirichlet condition, ``u = value``, imposed on the true boundary.

    The solution is extended from the boundary cells to the true boundary, and must equal ``value``
    there. For an H(curl) field the condition constrains the tangential part, and for an H(div)
    field the normal part. In both cases ``value`` is the whole vector.

    Where two such conditions cover the same facet and component, the later one in ``bcs`` applies.
    On a dof that a ``dolfinx.fem.DirichletBC`` constrains too, DOLFINx's condition applies.

    Collective.

    Args:
        value: The boundary value: a number, an array, a ``Constant``, a ``Function``, a UFL
            expression, or a callable. A callable takes points of shape ``(3, n)``, and returns an
            array of shape ``(n,)`` or ``(components, n)``. A scalar applies to all components; for
            an H(curl) or H(div) field it must be zero. The value is evaluated again at each
            assembly, and needs to be correct only on the true boundary. A ``Function`` is extended
            from the boundary cells, so set all dofs of those cells, not only those on the facets.
        facets: The indices of exterior facets, or a selection from :meth:`MeshData.faces`. Unlike
            ``dolfinx.fem.dirichletbc``, this function takes facets, not dofs.
        V: The function space to constrain, or a subspace ``W.sub(i)`` that is not collapsed.
        enforce: ``"weak"`` tests the condition against the traces of the space. ``"nodal"`` imposes
            it at the boundary nodes, and needs Lagrange elements on a 2D mesh. The symmetric
            form ignores this choice.
        states: Known functions that obey the condition too, such as the last time step: a list,
            or a dict from each function to its own boundary value. Only the
            :doc:`symmetric form </symmetric>` needs them, if their gradients are in a flux.

    Returns:
        The condition, for the ``bcs`` argument of a problem class or of the functions in
        :mod:`pefem_dolfinx.petsc`.

    Raises:
        TypeError: If ``V`` is not a function space, ``value`` or ``states`` is not of a type listed
            above, or ``facets`` is a list of selections.
        ValueError: If ``facets`` is empty on every rank or contains anything but exterior facets of
            the mesh; if ``value`` or a state does not suit the space, or is complex in a real
            build; if ``enforce`` is unknown or does not suit the space; or if the mesh is not made
            of straight triangles or tetrahedra. The result of a callable is not checked until
            assembly.
        NotImplementedError: If ``V`` has a discontinuous, Real or unsupported element.

    Example:
        Solve ``−Δu = 4`` on the unit disk with ``u = 0`` on the circle. The solution is ``1 − r²``,
        and its integral is π/2.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
        >>> bc = pefem.dirichletbc(0.0, data.faces("circle"), V)
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = ufl.inner(4.0, v) * ufl.dx
        >>> uh = pefem.LinearProblem(
        ...     a, L, boundary=data.boundary, bcs=[bc], petsc_options_prefix="poisson_"
        ... ).solve()
        >>> print(f"{pefem.integrate(uh * ufl.dx, data.boundary).real:.5f}")
        1.57080
    """
    if enforce not in ("weak", "nodal"):
        raise ValueError(f'enforce must be "weak" or "nodal", not {enforce!r}.')
    return BoundaryCondition((Weak if enforce == "weak" else Nodal)(value, facets, V, states))
