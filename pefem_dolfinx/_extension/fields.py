"""Describe a function space as a list of fields, each an element repeated over components.

Every basis is expanded in Basix's orthonormal polynomials, the *modes*. One table of the modes at
the pulled-back points then serves all elements and all their derivatives.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain, product
from typing import Any, TypeAlias, TypeVar

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from .._kernels import bridge
from .._support import simplex
from .._support.arrays import Array

Element: TypeAlias = Any
"""An element of ``basix.ufl``. Their common base class is private, so it is not named here."""
Nodes = TypeVar("Nodes", int, Array)

_NAMES = {"CR": "Crouzeix-Raviart", "HHJ": "Hellan-Herrmann-Johnson"}
_WORST_CONDITION = 100.0  # the condition number limit of a fit to quadrature point values
_MOST_ELEMENTS = 256
_BY_IDENTITY: dict[int, tuple[Element, tuple["Field", ...]]] = {}


@dataclass(frozen=True, eq=False)
class Field:
    """One scalar element, and the components of a space that use it.

    A *slot* is one stored component of the field. A *flat component* is an index into the flattened
    value of the whole space.

    Attributes:
        element: The scalar Basix element.
        real: Whether the field has a Real element, which is one constant for the whole mesh.
        offset: The field's first dof within a cell. Node ``i`` of slot ``c`` is dof
            ``offset + i·width + c``.
        width: The number of slots.
        slots: The slot of each flat component that belongs to this field. A symmetric tensor has
            fewer slots than components.
        shape: The shape of the field's value.
        axis: For a vector-valued element, the reference component that this field represents.
    """

    element: Any
    real: bool
    offset: int
    width: int
    slots: dict[int, int]
    shape: tuple[int, ...]
    axis: int = 0

    def along(self, component: int) -> "Field":
        """Return the scalar field whose basis the kernels use for a flat component."""
        return self

    @cached_property
    def degree(self) -> int:
        return self.element.embedded_superdegree

    @cached_property
    def tdim(self) -> int:
        return len(basix.topology(self.element.cell_type)) - 1

    @cached_property
    def basis(self) -> Array:
        """The coefficients of the basis functions in the modes, ``(nodes, modes)``."""
        coefficients = self.element.coefficient_matrix
        ordering = self.element.dof_ordering
        coefficients = np.hsplit(coefficients, self.element.value_size)[self.axis]
        # Basix applies dof_ordering everywhere except in this matrix.
        return coefficients[np.argsort(ordering)] if len(ordering) else coefficients

    @cached_property
    def complete_degree(self) -> int:
        """The highest degree for which the element contains all polynomials.

        It is computed here because Basix reports -1 for enriched elements.
        """
        span = np.linalg.qr(self.basis.T)[0]  # an orthonormal basis of the element, (modes, nodes)
        inside = (span**2).sum(1) > 1 - 1e-9  # the modes that lie in the span of the element
        degrees = range(-1, self.degree + 1)
        return max(k for k in degrees if inside[: simplex.dimension(self.tdim, k)].all())

    @cached_property
    def facet_nodes(self) -> Array:
        """The nodes on the closure of each facet, ``(tdim + 1, n)``. Empty for a DG element."""
        return np.array(self.element.entity_closure_dofs[self.tdim - 1], dtype=np.int64)

    @property
    def trace_nodes(self) -> Array:
        """The nodes whose basis functions are nonzero on each facet; all nodes for DG."""
        if self.facet_nodes.size:
            return self.facet_nodes
        return np.tile(np.arange(self.element.dim), (self.tdim + 1, 1))

    def cell_dofs(self, nodes: Nodes, slot: int) -> Nodes:
        """Return the cell-local dof indices of one slot at the given nodes."""
        return self.offset + nodes * self.width + slot

    def derivatives(self, order: int) -> Array:
        """Return reference derivatives of the basis in modes, ``(tdim**order, modes, nodes)``."""
        return _derivatives(self, order)

    def traces(self, s: Array, whole_cell: bool) -> tuple[Array, Array]:
        """Tabulate the basis on each local facet, at the points ``s`` of the reference facet.

        Returns:
            The tabulated nodes, ``(tdim + 1, n)``, and their table,
            ``(tdim + 1, points, rows, n)``. The rows are the value, the derivatives along the
            facet, and the reference gradient. The nodes are the :attr:`trace_nodes`, or with
            ``whole_cell`` all nodes of the cell. The gradient is complete only with ``whole_cell``.
        """
        return _traces(self, s.tobytes(), whole_cell)

    def interpolators(self, s: Array) -> Array:
        """Return the maps from values at the points ``s`` of a facet to the values of its nodes.

        There is one for each local facet, so the shape is ``(tdim + 1, nodes, points)``.
        """
        return _interpolators(self, s.tobytes())


class PiolaField(Field):
    """An H(curl) or H(div) element. It has one slot, since all components share the same dofs.

    On a straight cell the Piola map is a constant matrix. So the kernels work with the components
    of the reference element, and that matrix is multiplied into the coefficients.
    """

    @property
    def covariant(self) -> bool:
        """Whether the element uses the covariant Piola map, as H(curl) elements do."""
        return self.element.map_type == basix.MapType.covariantPiola

    def along(self, component: int) -> Field:
        return self._axes[component - min(self.slots)]

    @cached_property
    def _axes(self) -> list[Field]:
        layout = self.element, False, self.offset, 1, self.slots, ()
        return [Field(*layout, axis) for axis in range(self.tdim)]

    def transformed(self, values: Array, orientations: Array, by: str) -> Array:
        """Apply each cell's dof transformation to ``values``, ``(cells, nodes, n)``.

        ``by`` is ``"T"``, ``"Tt"`` or ``"Tt_inv"``. ``T`` maps the reference basis to the basis of
        a cell, whose edges and faces may be reflected or rotated as ``orientations`` says.
        """
        result = values.copy()
        if result.size:
            real = result.view(np.float64)  # the transformations are real
            getattr(self._dolfinx_element, f"{by}_apply")(
                real.reshape(-1), orientations, real.shape[2]
            )
        return result

    def orient(self, rows: Array, orientations: Array) -> None:
        """Apply ``T`` in place, to the rows of cell matrices ``(cells, nodes, n)``.

        ``T`` has one block for the edges and one for each face. For wide matrices, products with
        those blocks are several times as fast as :meth:`transformed`, which works entry by entry.
        """
        kinds, kind = np.unique(orientations, return_inverse=True)
        by_kind = [_orientation_blocks(self, int(orientation)) for orientation in kinds]
        for at, blocks in zip(self.oriented_nodes, zip(*by_kind, strict=True), strict=False):
            T = np.array(blocks)[kind]  # (cells, nodes of the block, the same)
            if rows.strides[1] < rows.strides[2]:  # a transposed view
                columns = rows.swapaxes(1, 2)
                columns[..., at] = columns[..., at] @ T.swapaxes(1, 2)
            else:
                rows[:, at] = T @ rows[:, at]

    @cached_property
    def oriented_nodes(self) -> list[slice]:
        """The nodes of all edges, and those of each face of a tetrahedron, if there are any."""
        edges, *faces = self.element.entity_dofs[1:-1]
        groups = list(chain(*edges)), *chain(*faces)
        return [slice(nodes[0], nodes[-1] + 1) for nodes in groups if nodes]

    @cached_property
    def _dolfinx_element(self) -> fem.FiniteElement:
        """This field's own DOLFINx element. A mixed element would crash in the transformations."""
        cell = mesh.CellType[self.element.cell_type.name]
        return fem.finiteelement(cell, basix.ufl.wrap_element(self.element), np.dtype(np.float64))

    @cached_property
    def entity_means(self) -> Array:
        """Matrices that average over the nodes of each edge or face, ``(tdim + 1, n, n)``.

        There is one matrix for each local facet, and it acts on that facet's nodes.
        """
        entity = np.empty(self.element.dim, dtype=np.int64)
        for number, nodes in enumerate(chain(*self.element.entity_dofs)):
            entity[nodes] = number
        same = entity[self.facet_nodes][:, :, None] == entity[self.facet_nodes][:, None]
        return same / same.sum(2, keepdims=True)


class QuadratureField(Field):
    """A quadrature element. Its nodes are the points of a rule, and ``element`` is a UFL element.

    Away from those points, a function is the least-squares polynomial fit of its values, of the
    highest degree that the points determine. Integrals over cells use the values themselves, not
    this fit.
    """

    @cached_property
    def points(self) -> Array:
        """The points on the reference cell, ``(nodes, tdim)``."""
        return np.asarray(self.element.custom_quadrature()[0], dtype=np.float64)

    @cached_property
    def degree(self) -> int:
        degree = 0
        while _can_determine(self.points, degree + 1):
            degree += 1
        return degree

    @cached_property
    def basis(self) -> Array:
        return np.linalg.pinv(simplex.modes(self.points, self.degree))


def _can_determine(points: Array, degree: int) -> bool:
    """Return whether values at these points determine a polynomial of this degree."""
    modes = simplex.modes(points, degree)  # (modes, points)
    return len(modes) <= len(points) and np.linalg.cond(modes) < _WORST_CONDITION


@cache
def _orientation_blocks(field: PiolaField, orientation: int) -> list[Array]:
    identity = np.eye(field.element.dim)[None]
    (T,) = field.transformed(identity, np.array([orientation], dtype=np.uint32), "T")
    return [T[at, at].copy() for at in field.oriented_nodes]


@cache
def _derivatives(field: Field, order: int) -> Array:
    D = simplex.differentiation(field.tdim, field.degree)
    tables = []
    for axes in product(range(field.tdim), repeat=order):
        c = field.basis
        for axis in axes:
            c = c @ D[axis]
        tables.append(c.T[: simplex.dimension(field.tdim, field.degree - order)])
    return np.ascontiguousarray(tables)


@cache
def _traces(field: Field, points: bytes, whole_cell: bool) -> tuple[Array, Array]:
    tdim = field.tdim
    nodes = field.trace_nodes
    if whole_cell:
        nodes = np.tile(np.arange(field.element.dim), (tdim + 1, 1))
    lam = simplex.barycentric(np.frombuffer(points).reshape(-1, tdim - 1))
    facets = basix.geometry(field.element.cell_type)[simplex.facet_vertices(tdim)]
    tables = []
    for corners, used in zip(facets, nodes, strict=True):
        # (1 + tdim, points, n)
        table = field.element.tabulate(1, lam @ corners)[:, :, used, field.axis]
        value = table[:1]
        gradient = table[1:]
        along = np.tensordot(corners[1:] - corners[0], gradient, axes=1)  # (tdim - 1, points, n)
        tables.append(np.concatenate([value, along, gradient]).transpose(1, 0, 2))
    return np.ascontiguousarray(nodes), np.ascontiguousarray(tables)


@cache
def _interpolators(field: Field, points: bytes) -> Array:
    return np.linalg.pinv(_traces(field, points, False)[1][:, :, 0])


def fields(element: Element) -> tuple[Field, ...]:
    """Return the fields of a UFL element. Raise for elements with no polynomial extension."""
    # Look up by identity first. Hashing an element is slow, and comparing quadrature elements is
    # slower still.
    if (known := _BY_IDENTITY.get(id(element))) is None:
        if len(_BY_IDENTITY) >= _MOST_ELEMENTS:
            _BY_IDENTITY.clear()
        known = _BY_IDENTITY[id(element)] = element, _fields(element)
    return known[1]


@cache
def _fields(element: Element) -> tuple[Field, ...]:
    found: list[Field] = []
    offset = first = 0  # the next field's first dof in a cell, and its first flat component
    for leaf in _leaves(element):
        scalar = leaf.sub_elements[0] if leaf.num_sub_elements else leaf
        width = leaf.block_size
        if (repeated := _repeated_scalar(leaf)) is not None:
            scalar = repeated
            width = leaf.reference_value_size
        if not scalar.is_quadrature:
            _check(scalar, blocked=scalar is not leaf)
        shape = leaf.reference_value_shape
        symmetry = bridge.symmetry(leaf)
        if symmetry and leaf is not element and not scalar.is_quadrature:
            raise NotImplementedError(
                "A symmetric tensor element inside a mixed element is not supported. Give the "
                "tensor a function space of its own, and use a block form."
            )
        slots = {first + i: symmetry.get(at, i) for i, at in enumerate(np.ndindex(shape))}
        layout = offset, width, slots, shape
        if not scalar.is_quadrature and _is_piola(scalar.basix_element):
            slots = dict.fromkeys(slots, 0)
            found.append(PiolaField(scalar.basix_element, False, offset, 1, slots, shape))
        elif scalar.is_quadrature:
            found.append(QuadratureField(scalar, False, *layout))
        else:
            found.append(Field(scalar.basix_element, leaf.is_real, *layout))
        offset = offset + leaf.dim
        first = first + len(slots)
    return tuple(found)


def piola_fields(element: Element) -> list[PiolaField]:
    """Return the H(curl) and H(div) fields of a UFL element."""
    return [field for field in fields(element) if isinstance(field, PiolaField)]


def field_of(element: Element, component: int) -> Field:
    """Return the field that a flat component belongs to."""
    for field in fields(element):
        if component in field.slots:
            return field
    raise IndexError(f"{element} has no component {component}.")


def _leaves(element: Element) -> list[Element]:
    """Return the non-mixed sub-elements of an element, in order."""
    if element.is_mixed:
        return [leaf for sub in element.sub_elements for leaf in _leaves(sub)]
    return [element]


def _repeated_scalar(element: Element) -> Element | None:
    """Return the scalar element that a custom element repeats in each component, if there is one.

    Basix makes such an element when it enriches vector elements. Its dofs are numbered like those
    of a blocked element.
    """
    width = element.reference_value_size
    if element.num_sub_elements or element.is_quadrature or width == 1:
        return None
    e = element.basix_element
    if e.family != basix.ElementFamily.custom or e.map_type != basix.MapType.identity:
        return None
    basis = np.hsplit(e.coefficient_matrix[::width], width)[0]  # (nodes, modes)
    blocked = np.einsum("nm,cd->ncdm", basis, np.eye(width)).reshape(len(basis) * width, -1)
    if blocked.shape != e.coefficient_matrix.shape or not np.allclose(
        blocked, e.coefficient_matrix
    ):
        return None
    functionals = [[np.ascontiguousarray(M[::width, :1]) for M in row] for row in e.M]
    return basix.ufl.custom_element(
        e.cell_type,
        [],
        np.ascontiguousarray(basis),
        e.x,
        functionals,
        e.interpolation_nderivs,
        e.map_type,
        e.sobolev_space,
        e.discontinuous,
        e.embedded_subdegree,
        e.embedded_superdegree,
        e.polyset_type,
    )


def _is_piola(e: basix.finite_element.FiniteElement) -> bool:
    maps = basix.MapType.covariantPiola, basix.MapType.contravariantPiola
    return e.map_type in maps and e.polyset_type == basix.PolysetType.standard


def _check(element: Element, *, blocked: bool) -> None:
    """Raise ``NotImplementedError`` if an element cannot be extended outside its cell."""
    e = element.basix_element
    if _is_piola(e) and not blocked and e.cell_type in (simplex.CELL[2], simplex.CELL[3]):
        return
    plain = e.family.name in ("P", "bubble") or (
        e.family.name == "custom" and e.sobolev_space.name in ("H1", "L2")
    )
    if not (
        plain
        and e.value_size == 1
        and e.polyset_type == basix.PolysetType.standard
        and e.map_type == basix.MapType.identity
        and e.dof_transformations_are_permutations
    ):
        raise NotImplementedError(
            f"{_NAMES.get(e.family.name, element.family_name)} elements are not supported: they "
            "cannot be extended to the true boundary. Use Lagrange, DG, Nédélec, Raviart-Thomas or "
            "Brezzi-Douglas-Marini elements, or DOLFINx's own problem classes on a curved mesh."
        )


def node_points(field: Field) -> Array:
    """Return the coordinates of each facet's nodes on the reference facet.

    They are computed as the coefficients of the coordinate functions in the facet's basis.
    """
    s = simplex.lattice(field.tdim - 1, field.degree)
    return field.interpolators(s) @ s


def dofs(V: fem.FunctionSpace, cells: Array, positions: Array) -> Array:
    """Return indices into a function's array for cell-local ``positions``, ``(cells or 1, n)``."""
    dofmap = V.dofmap
    node, slot = np.divmod(positions, dofmap.bs)
    return dofmap.list[cells[:, None], node].astype(np.int64) * dofmap.bs + slot


def dofs_in(V: fem.FunctionSpace, cells: Array) -> Array:
    """Return the indices into a function's array of all dofs of some cells, ``(cells, dofs)``."""
    return dofs(V, cells, np.arange(V.element.space_dimension)[None])


def global_dofs(V: fem.FunctionSpace, entries: Array) -> Array:
    """Convert local indices into a function's array to global indices."""
    bs = V.dofmap.index_map_bs
    blocks = V.dofmap.index_map.local_to_global((entries.ravel() // bs).astype(np.int32))
    return blocks.reshape(entries.shape) * bs + entries % bs
