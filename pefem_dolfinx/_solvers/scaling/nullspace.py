"""Singular systems, whose null space is attached by the user or consists of constants.

If the matrix is not symmetric, its left null vectors differ from the right ones ``N``, and removing
``N`` from the right-hand side does not make the system solvable. We solve ``(A + α N Nᴴ) x = b``
instead. That is the bordered system ``A x + N λ = b``, with λ = α Nᴴ x as its multiplier, and it
needs no left null vector. With several fields this is done in the scaled unknowns, which gives each
field its own α.
"""

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.layout import entries
from ..._assembly.conditions.constraints import Constraints
from ..._assembly.system import System
from ..._extension.fields import Field, dofs, fields
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..._support.reporting import warn
from ..eigen.vectors import orthonormal
from ..petsc_utils import matvec, plain_copy, refreshed
from .components import owned_dofs, ratio
from .free_bodies import free_motions, is_movable, nearly_null
from .scales import Scales, random_probe

# Compatible data are out of balance by their discretisation error. With several fields, the error
# in a constraint weighs as much as all the rest.
_BALANCED = 1e-3
_BALANCED_FIELDS = 1e-2
_BALANCED_MOMENTS = 1e-2  # in the default form, where a rotation is not a test function
_ROUND_OFF = 1e-12
_SURELY_ROUND_OFF = 1e-14
_ONE_SIGN = 0.5  # a vector whose sum is this large, relative to the sum of its sizes, is no noise
# At a slip wall, and in the symmetric form, a constant pressure cancels only up to this error.
_QUADRATURE_ERROR = 1e-9
_LEAST_ALPHA = 1e-8  # relative to the size of the matrix


def attached_null_vectors(A: PETSc.Mat) -> list[Array]:
    """Return the owned entries of the null vectors that the user has attached to ``A``."""
    if not (nullspace := A.getNullSpace()):
        return []
    vectors = [vector.array_r.copy() for vector in nullspace.getVecs()]
    return vectors + [np.ones(A.getLocalSize()[0])] * nullspace.hasConstant()


class _NullTest:
    """Tells whether vectors are null vectors of a matrix. All methods are collective."""

    def __init__(self, system: System, A: PETSc.Mat, scales: Scales) -> None:
        self._system = system
        self._A = A
        self._scales = scales
        is_inexact = system.has_directional or system.is_symmetric_form
        self._noise = _QUADRATURE_ERROR if is_inexact else _ROUND_OFF
        # The round-off in rows with a huge penalty can exceed a reaction term in all the others.
        self._weights = scales.levelling(A) * scales.rows

    def times(self, values: Array) -> Array:
        """Return the product with the matrix, in balanced rows."""
        return self._weights * matvec(self._system.layout, self._A, values)

    def __call__(self, values: Array) -> bool:
        comm = self._system.comm
        product = self.times(values)
        of_rough = self.times(values * random_probe(len(values)))
        size, rough = np.sqrt(comm.allreduce(np.sum(np.abs([product, of_rough]) ** 2, axis=1)))
        if not _SURELY_ROUND_OFF * rough < size < self._noise * rough:
            return bool(size < self._noise * rough)
        # A weak reaction term is as small as round-off, but it has one sign.
        own = values.conj() * product / self._scales.rows
        net, gross = comm.allreduce(np.array([own.sum(), np.abs(own).sum()]))
        return bool(abs(net) <= _ONE_SIGN * abs(gross))


def given_null_vectors(system: System, A: PETSc.Mat, scales: Scales) -> list[Array]:
    """Return the null vectors that the user has attached to ``A``, if any. Collective.

    Joints forbid some motions of a free body and allow others. So with joints, the attached vectors
    only add to those that :func:`constant_null_vectors` finds.
    """
    attached = attached_null_vectors(A)
    if not (attached and system.has_joints):
        return attached
    found = constant_null_vectors(system, A, scales)
    is_null = _NullTest(system, A, scales)
    basis = orthonormal(system.comm, np.array([*found, *attached]))
    if len(rest := basis[len(found) :]):
        found += filter(is_null, nearly_null(system.comm, rest, is_null.times))
    return found


def constant_null_vectors(system: System, A: PETSc.Mat, scales: Scales) -> list[Array]:
    """Find the null vectors of ``A`` that are constant in one component of a field. Collective.

    LU would find a tiny pivot for each of them, and add a huge multiple of it to the solution. With
    joints, the constants and rigid motions of each body count too.
    """
    layout = system.layout
    is_null = _NullTest(system, A, scales)
    found = list(filter(is_null, free_motions(system, is_null.times))) if system.has_joints else []

    def ones(at: Array) -> Array:
        values = np.zeros(layout.offsets[-1])
        values[at] = 1
        return values

    regions = max((rows.enclosed_regions() for rows in system.rows), key=len)
    for rows, offset in zip(system.rows, layout.offsets, strict=False):
        for field in fields(rows.V.ufl_element()):
            for slot, component in {slot: c for c, slot in field.slots.items()}.items():
                if field.real or anywhere(system.comm, rows.constrained[component]):
                    continue
                if system.has_joints and is_movable(field):
                    continue
                # If an interface has a boundary condition, a field that may jump there can have a
                # separate free constant in each region.
                joined = rows.duplicates is not None and field in rows.duplicates.fields
                parts = [] if joined else [_in_cells(rows, field, slot, cells) for cells in regions]
                own = [one for one in (ones(offset + at) for at in parts) if is_null(one)]
                rest = ones(offset + owned_dofs(rows.V, field, slot)) - sum(own)
                found += own + [rest] * is_null(rest)
    return found


def _in_cells(rows: Constraints, field: Field, slot: int, cells: Array) -> Array:
    """Return the owned dofs of a field's slot that lie in any rank's ``cells``. Collective."""
    positions = field.cell_dofs(np.arange(field.element.dim), slot)[None]
    return np.flatnonzero(rows.dofs.sum([(dofs(rows.V, cells, positions), 1.0)])[: rows.dofs.owned])


class Deflation:
    """The operator ``A + α N Nᴴ`` as a PETSc shell, and a sparse matrix to precondition it with.

    All methods are collective. Null vectors are the rows of arrays ``(vectors, owned dofs)``.

    Attributes:
        count: The number of null vectors.
        links: Marks the pairs of components that a null vector couples.
    """

    def __init__(self, system: System, A: PETSc.Mat, vectors: list[Array], scales: Scales) -> None:
        self.A = A
        self._comm = system.comm
        self._scales = scales
        self._columns = scales.columns
        self.count = len(vectors)
        has_rotations = self.count > system.spaces[0].mesh.geometry.dim
        self._limit = _BALANCED if scales.count == 1 else _BALANCED_FIELDS
        if has_rotations and not system.is_symmetric_form:
            self._limit = _BALANCED_MOMENTS
        self._N = self._orthonormal(np.array(vectors))
        support = np.array([scales.components.typical(vector) > 0 for vector in self._N])
        self.links = support.T @ support
        # A pin has the size of the matrix, or of the Schur complement, on the null space's dofs.
        alpha = pin = scales.pivots
        if scales.count == 1:
            probe = self._N.sum(0) * random_probe(self._N.shape[1])
            weights = scales.levelling(A)
            response = weights * matvec(system.layout, A, probe)
            pin = scales.residual_norm(response) / scales.residual_norm(probe)
            alpha = np.clip(self._smooth_eigenvalue(system), _LEAST_ALPHA * pin, pin)
        self._pin_sizes = np.broadcast_to(pin, self._N.shape[1])
        # The added term is leftᵀ conj(right): the projector on the scaled null space, unscaled.
        scaled = self._orthonormal(np.array(vectors) / scales.columns)
        self._left = scaled * scales.columns * alpha
        self._right = scaled / scales.columns
        self._pins = self._choose_pins(scaled, A.getOwnershipRange()[0])
        self._pinned: PETSc.Mat | None = None
        self._source = 0  # the identity of the matrix that it is a copy of

    def _smooth_eigenvalue(self, system: System) -> float:
        """Estimate the lowest eigenvalue beyond the null space. Infinity means that it is unknown.

        That is the size for α. A larger one is an outlier in the spectrum of the preconditioned
        operator, which costs GMRES its digits on thin parts. The estimate is the Rayleigh quotient
        of a null vector times the coordinates.
        """
        V = system.spaces[0]
        if V.ufl_element().is_mixed or not V.element.interpolation_ident:
            return np.inf
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
        probes = self._N.sum(0) * np.repeat(points.T, V.dofmap.index_map_bs, axis=1)
        probes -= self._comm.allreduce(probes @ self._N.conj().T) @ self._N
        products = np.array([matvec(system.layout, self.A, probe) for probe in probes])
        sums = np.array([np.vdot(probes, products), np.vdot(probes, probes)])
        energy, norm = np.abs(self._comm.allreduce(sums))
        return energy / norm if norm > 0 else np.inf

    def _orthonormal(self, N: Array) -> Array:
        """Orthonormalise ``N`` by Gram-Schmidt, which, unlike a solve, keeps zero entries zero."""
        basis = np.zeros_like(N)
        for i, vector in enumerate(N):
            for _ in range(2):
                vector = vector - self._comm.allreduce(basis[:i].conj() @ vector) @ basis[:i]
            basis[i] = vector / np.sqrt(self._comm.allreduce(np.vdot(vector, vector).real))
        return basis

    def _choose_pins(self, N: Array, first: int) -> list[int]:
        """Choose a dof to pin for each null vector, so that together they remove the null space."""
        N = N.copy()
        pins = []
        for _ in range(len(N)):
            size = (np.abs(N) ** 2).sum(0)
            i = int(size.argmax()) if size.size else 0
            mine = (size[i], first + i, N[:, i]) if size.size else (0.0, 0, None)
            _, pin, row = max(self._comm.allgather(mine), key=lambda found: found[0])
            N -= np.outer(row, row.conj() @ N) / (row.conj() @ row)
            pins.append(pin)
        return pins

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = (A + α N Nᴴ) x``. PETSc calls this method."""
        self.A.mult(x, y)
        self.add(x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = (A + α N Nᴴ)ᵀ x``. PETSc calls this method."""
        self.A.multTranspose(x, y)
        self._add_product(self._right.conj(), self._left, x, y)

    def add(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y += α N Nᴴ x``."""
        self._add_product(self._left, self._right.conj(), x, y)

    def remove(self, x: PETSc.Vec) -> None:
        """Remove the null space from ``x``: ``x −= N Nᴴ x``."""
        self._add_product(-self._N, self._N.conj(), x, x)

    def check_balance(self, unbalanced: Array, load: Array, *, strict: bool) -> None:
        """Warn if a singular system's load is out of balance, so that it has no exact solution.

        Args:
            unbalanced: The owned entries of the part of the load that the multiplier carries.
            load: The owned entries of the whole load.
            strict: Whether a large imbalance raises ``RuntimeError``. It does unless the user has
                attached the null space.
        """
        scales = self._scales
        limit = self._limit
        share = ratio(*np.array([scales.residual_norm(v) for v in (unbalanced, load)]))
        if strict and share > limit:
            raise RuntimeError(
                "The problem is singular, and its data admit no solution: the loads are out of "
                f"balance by {100 * share:.3g} %. The sources and fluxes must add up to zero, and "
                "in an enclosed flow as much must flow out as in. Correct them, or add a boundary "
                "condition or a Lagrange multiplier."
            )
        if scales.count == 1:  # compare the net force with all forces, however few dofs they act on
            share = ratio(*self._comm.allreduce(np.abs([unbalanced, load]).sum(1)))
        if share > limit:
            warn(
                f"The loads are out of balance by {100 * share:.3g} %, so this singular problem "
                "has no solution. The result is that of a problem in which a load spread over all "
                "dofs restores the balance. Add the missing supports, reactions or inertia forces. "
                "In an enclosed flow, make as much flow out as in."
            )

    def _add_product(self, left: Array, right: Array, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y += leftᵀ right x``."""
        work = y.duplicate()
        with work as values:
            values[:] = self._comm.allreduce(right @ entries(x)) @ left
        y.axpy(1.0, work)
        work.destroy()

    def createVecs(self, _: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Create vectors of the type that ``A`` uses. PETSc calls this method."""
        return self.A.createVecs()

    def beyond_pinned(self) -> tuple[Array, Array]:
        """Return ``U`` and ``V``, ``(2 · vectors, dofs)``: ``A + α N Nᴴ = pinned(A) + Uᵀ V``."""
        first, last = self.A.getOwnershipRange()
        units = np.arange(first, last) == np.array(self._pins)[:, None]
        U = np.vstack([self._left, -self._pin_sizes * self._columns * units])
        return U, np.vstack([self._right.conj(), units / self._columns])

    def shell(self) -> PETSc.Mat:
        """Create the PETSc shell matrix for ``A + α N Nᴴ``."""
        return PETSc.Mat().createPython(self.A.getSizes(), self, self.A.comm).setUp()

    def pinned(self, P: PETSc.Mat) -> PETSc.Mat:
        """Return a nonsingular copy of ``P``, whose diagonal is larger at the pinned dofs.

        Calls with one ``P`` return one object, so a solver that uses it sees the new values.
        """
        copy = plain_copy(P)
        copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        copy.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        first, last = copy.getOwnershipRange()
        for pin in self._pins:
            if first <= pin < last:
                copy.setValue(pin, pin, self._pin_sizes[pin - first], addv=True)
        copy.assemble()
        copy.setNullSpace(PETSc.NullSpace())
        copy.setTransposeNullSpace(PETSc.NullSpace())
        self._pinned = refreshed(self._pinned if P.id == self._source else None, copy)
        self._source = P.id
        return self._pinned
