"""Periodic, cyclic and Bloch conditions."""

from collections.abc import Collection
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._boundary.facets import Facets, facet_mask
from ..._boundary.interfaces.periodic import PeriodicPairing
from ..._boundary.interfaces.split_meshes import is_inscribed
from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field, fields
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._support import simplex
from ..._support.arrays import Array
from ..._support.parallel import anywhere, collective
from ..conditions.condition import BoundaryCondition, States
from ..conditions.values import GivenValue
from .joint import Joint

_UNTURNED = 1e-6  # a rotation leaves an axis in place if it moves its unit vector by less


class Periodic(Joint):
    """The condition ``u = phase · R u(source) + offset``. Its ``mask`` marks the target's facets.

    Attributes:
        source: Marks the facets of the other face.
        phase: The factor, as a ``Constant``.
    """

    name = "periodicbc"

    def __init__(
        self,
        facets: npt.ArrayLike,
        source: npt.ArrayLike,
        V: fem.FunctionSpace,
        phase: complex | fem.Constant,
        offset: GivenValue,
        states: States,
    ) -> None:
        super().__init__(offset, facets, V, states)
        self.source = facet_mask(V.mesh, source)
        if anywhere(V.mesh.comm, self.mask & self.source):
            raise ValueError(
                "Some facets are both in facets and in source. Pass one side of the cell as "
                "facets, and the opposite side as source."
            )
        with collective(V.mesh.comm):
            self.phase = _as_constant(phase, V)
            self.present_phase()
        self._pairings: WeakKeyDictionary[BoundaryRecord, PeriodicPairing] = WeakKeyDictionary()
        if not is_inscribed(V.mesh):  # otherwise only the boundary knows the facets before the move
            straight = Facets(V.mesh)
            self.rotation(PeriodicPairing(straight, self.mask, self.source, straight))

    @property
    def covered(self) -> Array:
        return self.mask | self.source

    def present_phase(self) -> complex:
        """Return the phase as it is now."""
        value = self.phase.value.item()
        if value == 0 or not np.isfinite(value):
            raise ValueError(
                f"The phase of periodicbc must be finite and not zero, but is {value}."
            )
        return value

    def pairing(self, boundary: BoundaryRecord) -> PeriodicPairing:
        """Return the pairs of facets. Collective, but only at the first call for a boundary."""
        if boundary not in self._pairings:
            if anywhere(boundary.mesh.comm, self.covered & (boundary.facets.side != 0)):
                raise ValueError(
                    "periodicbc was given facets of an interface that split_regions has cut. "
                    "Select the outer faces with data.faces(...)."
                )
            eta = boundary.eta.unmoved
            pairing = PeriodicPairing(
                boundary.facets, self.mask, self.source, eta.facets, boundary.markings.motions
            )
            pairing.check_true_faces(eta)
            self.rotation(pairing)
            self._pairings[boundary] = pairing
        return self._pairings[boundary]

    def rotation(self, pairing: PeriodicPairing) -> Array:
        """Return ``R`` for the flat components of the condition's space.

        Raises:
            ValueError: If the faces are turned against each other, and a field cannot be turned.
        """
        R = np.eye(self.V.value_size)
        if not pairing.motion.turns:
            return R
        rotation = pairing.motion.rotation
        for field in fields(self.V.ufl_element()):
            if field.shape == (len(rotation),):
                R[np.ix_(list(field.slots), list(field.slots))] = rotation
            elif field.shape and field.facet_nodes.size:
                raise ValueError(
                    f"The periodic faces are turned against each other, and a field of shape "
                    f"{field.shape} cannot be turned with them. Use a mixed element whose parts "
                    f"are scalars, or vectors with {len(rotation)} components."
                )
        return R

    def check_offset(
        self, V: fem.FunctionSpace, multipliers: Collection[Field], boundary: BoundaryRecord
    ) -> None:
        """Refuse an offset on the fields of ``V`` that the condition leaves free. Collective."""
        linked = [at for field, at in self.by_field(V).items() if field not in multipliers]
        free = set(range(self.V.value_size)).difference(*(at.values() for at in linked))
        if not free:
            return
        facets = boundary.facets
        index = np.flatnonzero(self.mask)
        with collective(V.mesh.comm):
            s = simplex.quadrature(facets.tdim - 1, 2)[0]
            x, n = boundary.eta.remembered(index, s)
            points = CellPoints(V.mesh, facets.cells[index], x, n, facets.local[index], s)
            if len(index) and any(np.any(self.value.at(points)[i]) for i in free):
                raise ValueError(
                    "periodicbc has an offset on a pressure or another multiplier, or on a "
                    "discontinuous field. Such a field follows from the flux, so the offset would "
                    "have no effect. For a pressure that is higher by dp on the source, add "
                    "-inner(dp * n, v) * source.ds to the right-hand side, with the velocity's v."
                )

    def check_turns_whole_vectors(self, V: fem.FunctionSpace, pairing: PeriodicPairing) -> None:
        """Refuse the condition on a single component of a vector of ``V``, if that is turned."""
        rotation = pairing.motion.rotation
        for field, positions in self.by_field(V).items():
            if field.shape == (len(rotation),) and len(positions) == 1:
                axis = field.slots[next(iter(positions))]
                if np.abs(rotation[axis] - np.eye(len(rotation))[axis]).max() > _UNTURNED:
                    raise ValueError(
                        "The periodic faces are turned against each other, which mixes the "
                        "components of a vector. Give periodicbc the whole vector's space."
                    )


def _as_constant(phase: complex | fem.Constant, V: fem.FunctionSpace) -> fem.Constant:
    value = np.asarray(phase.value if isinstance(phase, fem.Constant) else phase)
    if value.dtype.kind not in "iufc" or value.shape:
        raise TypeError(f"phase must be a number or a scalar Constant, not {phase!r}.")
    if isinstance(phase, fem.Constant):
        return phase
    # exp(iπ) is real except for round-off.
    if SCALAR.kind != "c" and abs(value.imag) > 1e-14 * abs(value):
        raise ValueError(f"The phase {phase} is complex. Use a complex build of DOLFINx.")
    return fem.Constant(V.mesh, SCALAR.type(value if SCALAR.kind == "c" else value.real))


def periodicbc(
    facets: npt.ArrayLike,
    source: npt.ArrayLike,
    V: fem.FunctionSpace,
    *,
    phase: complex | fem.Constant = 1.0,
    offset: GivenValue | None = None,
    states: States = None,
) -> BoundaryCondition:
    """Create a periodic condition, ``u = phase · R u(source) + offset``. Collective.

    The translation or rotation between the two faces is found from their facets, which must be
    meshed alike. ``R`` turns vectors by that rotation, and leaves scalars as they are. What flows
    out through one face flows in through the other, with the same phase and rotation. Give one
    condition for each pair of opposite sides; they may share edges, corners and an axis.

    Args:
        facets: The facets of one side, as indices or as a selection from :meth:`MeshData.faces`.
        source: The facets of the opposite side.
        V: The space or subspace. Its discontinuous and Real fields are left as they are. So is a
            multiplier, such as a pressure, which the forms make periodic where it should be.
        phase: A number, or a ``Constant`` that may change between solves. It is ``exp(i k·a)`` for
            a Bloch wave with the wave vector ``k`` and the period ``a``, and −1 for an antiperiodic
            field.
        offset: A value on ``facets``, in any form that :func:`dirichletbc` accepts. By default it
            is zero. It is the condition's ``g``.
        states: Known functions that obey the condition too, as for :func:`dirichletbc`.

    Returns:
        The condition, for the ``bcs`` argument of a problem class or of the functions in
        :mod:`pefem_dolfinx.petsc`.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If the two sides are not meshed alike or share a facet, ``phase`` is zero or is
            complex in a real build, or a rotation cannot be applied to a field. On a mesh from
            :func:`symmetrize`, the sides are compared when the condition is first used. Also for
            the invalid facets and values that :func:`dirichletbc` refuses.
        NotImplementedError: If ``V`` has no continuous field.

    Example:
        A square array of holes of radius 1/4 conducts heat with 0.6716 times the conductivity of
        the material. The temperature rises by one from cell to cell.

        >>> path = "demos/geometry/square_with_hole.geo"
        >>> data = pefem.io.read_cad(path, MPI.COMM_WORLD, h=0.1, periodic=[(1, 0), (0, 1)])
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 3))
        >>> bcs = [
        ...     pefem.periodicbc(data.faces(x="max"), data.faces(x="min"), V, offset=1.0),
        ...     pefem.periodicbc(data.faces(y="max"), data.faces(y="min"), V),
        ... ]
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = ufl.inner(fem.Function(V), v) * ufl.dx  # no source
        >>> uh = pefem.LinearProblem(
        ...     a, L, boundary=data.boundary, bcs=bcs, petsc_options_prefix="cell_"
        ... ).solve()
        >>> print(f"{pefem.integrate(uh.dx(0) * ufl.dx, data.boundary).real:.4f}")
        0.6716
    """
    offset = 0.0 if offset is None else offset
    return BoundaryCondition(Periodic(facets, source, V, phase, offset, states))
