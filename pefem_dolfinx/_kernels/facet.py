"""Hand the arrays of one batch of facets to ``facet.c``."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from .._support.arrays import Array
from . import bridge
from .build import SCALAR, call

_LANES = 4  # as in facet.c


class Product(NamedTuple):
    """A coefficient of the form times a weight of the measure, on one row of the test table.

    Attributes:
        coefficient: Broadcastable to ``(facets, points)``.
        weight: Shape ``(facets, points)``.
        row: The row, which is the test function's value or one of its derivatives.
    """

    coefficient: Array | complex
    weight: Array
    row: int

    def on(self, facets: Array) -> "Product":
        """The product on some of its facets."""
        coefficient = self.coefficient
        if isinstance(coefficient, np.ndarray) and coefficient.ndim == 2 and len(coefficient) > 1:
            coefficient = coefficient[facets]
        return Product(coefficient, self.weight[facets], self.row)


class Test(NamedTuple):
    """One test component. Its node ``i`` is dof ``offset + i·stride`` of the cell.

    Attributes:
        nodes: The nodes that the table is for, ``(tdim + 1, n)``.
        table: ``(tdim + 1, q, 2 tdim, n)`` by local facet, or ``by_facet`` one for each facet.
        scale: A factor on each row, ``(facets, n)``.
        mix: The combination of the rows that each of the cell's nodes gets, ``(facets, nodes, n)``.
    """

    nodes: Array
    table: Array
    offset: int
    stride: int
    scale: Array | None = None
    mix: Array | None = None
    by_facet: bool = False

    def on(self, facets: Array) -> "Test":
        """The test functions on some of their facets."""
        return self._replace(
            table=self.table[facets] if self.by_facet else self.table,
            scale=None if self.scale is None else self.scale[facets],
            mix=None if self.mix is None else self.mix[facets],
        )


class Trial(NamedTuple):
    """One derivative of one trial component. Its function ``j`` is column ``offset + j·stride``.

    Attributes:
        derivatives: The reference derivatives in the modes, ``(tdim**order, modes, n)``.
        axes: The axes of the derivative. Or ``None``, if ``derivatives`` holds the wanted one
            itself on each facet, ``(facets, modes, n)``.
    """

    derivatives: Array
    offset: int
    stride: int
    axes: tuple[int, ...] | None


class Group(NamedTuple):
    """The products that share a test component and, in a matrix, a trial derivative."""

    products: list[Product]
    test: Test
    trial: Trial | None


def _structure(name: str, members: str) -> type[ctypes.Structure]:
    """A C structure of integers and, where a name starts with ``*``, pointers."""
    fields = [
        (member.lstrip("*"), ctypes.c_void_p if member[0] == "*" else ctypes.c_int64)
        for member in members.split()
    ]
    return type(name, (ctypes.Structure,), {"_fields_": fields})


_Product = _structure("product", "*coefficient facet_stride point_stride *weight row")
_Group = _structure(
    "group",
    "*products num_products *test *test_nodes test_by_facet num_test test_offset test_stride "
    "*test_scale *test_mix num_mixed "
    "*trial trial_by_facet num_modes num_trial trial_offset trial_stride order axes",
)
_Term = _structure(
    "term",
    "*groups num_groups tdim num_facets num_t num_q num_columns *psi *K max_modes "
    "*real_work *test_rows *work",
)


class _Memory:
    """Keeps what the kernel points at alive. Each method returns the address of what it stores."""

    def __init__(self) -> None:
        self._kept: list[Array] = []

    def array(
        self, values: npt.ArrayLike, shape: tuple[int, ...], dtype: npt.DTypeLike = np.float64
    ) -> int:
        """Values in the shape that the kernel will read. Nothing else would check it."""
        return self._keep(np.ascontiguousarray(np.broadcast_to(values, shape), dtype=dtype))

    def zeros(self, size: int, dtype: npt.DTypeLike) -> int:
        """Room for the kernel to work in."""
        return self._keep(np.zeros(size, dtype=dtype))

    def structures(self, kind: type[ctypes.Structure], rows: list[tuple[int, ...]]) -> int:
        """An array of C structures, from the members of each. Every member has 8 bytes."""
        return self._keep(np.array(rows, dtype=np.int64).reshape(-1, len(kind._fields_)))

    def _keep(self, array: Array) -> int:
        self._kept.append(array)
        return array.ctypes.data


def add_facet_term(
    target: PETSc.Mat | Array,
    spaces: bridge.Spaces,
    entities: Array,
    groups: Sequence[Group],
    psi: Array | None,
    K: Array | None,
) -> None:
    """Add a term over ``(cell, local facet)`` pairs to a matrix or a vector.

    Args:
        target: A matrix or an array, in local numbering.
        spaces: The test space, and for a matrix the trial space.
        entities: The pairs.
        groups: What to add.
        psi: For a matrix, the modes at the points, ``(modes, facets, points)``.
        K: For a matrix, the inverse Jacobians, ``(facets, tdim, tdim)``.
    """
    dofs = [V.element.space_dimension for V in spaces]
    shape = dofs[0], dofs[1] if len(spaces) == 2 else 1
    memory = _Memory()
    term = _packed_term(memory, spaces[0].mesh.topology.dim, shape, groups, psi, K)
    bridge.run(target, spaces, "pefem_facet", bridge.FACET, entities, term)


def facet_matrices(
    tdim: int,
    local: Array,
    shape: tuple[int, int],
    groups: Sequence[Group],
    psi: Array,
    K: Array | None = None,
) -> Array:
    """A term's dense matrix on each facet, ``(facets, *shape)``. Tables by facet need no ``K``."""
    memory, matrices = _Memory(), np.zeros((len(local), *shape), dtype=SCALAR)
    term = _packed_term(memory, tdim, shape, groups, psi, K)
    local = np.ascontiguousarray(local, dtype=np.int32)
    call("pefem_facets", ctypes.addressof(term), local, shape[0] * shape[1], matrices)
    return matrices


def _packed_term(
    memory: _Memory,
    tdim: int,
    shape: tuple[int, int],
    groups: Sequence[Group],
    psi: Array | None,
    K: Array | None,
) -> ctypes.Structure:
    """``term`` of facet.c, for local matrices of this shape."""
    num_facets, num_points = groups[0].products[0].weight.shape
    num_q = groups[0].test.table.shape[1]
    packed_groups = [
        (
            memory.structures(_Product, [_packed_product(memory, p) for p in products]),
            len(products),
            *_packed_test(memory, test, tdim, num_facets, num_q),
            *_packed_trial(memory, trial, tdim, num_facets),
        )
        for products, test, trial in groups
    ]
    modes = max(1 if g.trial is None else g.trial.derivatives.shape[1] for g in groups)

    # The kernel cuts its work space into psi and basis, and into z, y, B, mixed and line.
    width = modes + _LANES  # a row of modes, with its padding
    test_rows = 2 * tdim * num_q
    real_work = width * (num_points + max(shape))
    work = 2 * tdim * num_points + width * (test_rows + shape[0] + 1) + max(shape)
    return _Term(
        groups=memory.structures(_Group, packed_groups),
        num_groups=len(packed_groups),
        tdim=tdim,
        num_facets=num_facets,
        num_t=num_points // num_q,
        num_q=num_q,
        num_columns=shape[1],
        psi=None if psi is None else memory.array(psi[:modes], (modes, num_facets, num_points)),
        K=None if K is None else memory.array(K, (num_facets, tdim, tdim)),
        max_modes=modes,
        real_work=memory.zeros(real_work, np.float64),
        test_rows=memory.zeros(test_rows, np.uintp),
        work=memory.zeros(work, SCALAR),
    )


def _packed_product(memory: _Memory, product: Product) -> tuple[int, ...]:
    """The members of ``product``. A coefficient gets a stride of zero where it is constant."""
    num_facets, num_points = product.weight.shape
    rows, columns = np.broadcast_shapes(np.shape(product.coefficient), (1, 1))
    by_facet, by_point = rows > 1, columns > 1
    shape = (num_facets if by_facet else 1, num_points if by_point else 1)
    coefficient = memory.array(product.coefficient, shape, SCALAR)
    facet_stride, point_stride = shape[1] if by_facet else 0, int(by_point)
    weight = memory.array(product.weight, (num_facets, num_points))
    return coefficient, facet_stride, point_stride, weight, product.row


def _packed_test(
    memory: _Memory, test: Test, tdim: int, num_facets: int, num_q: int
) -> tuple[int, ...]:
    """The members of ``group`` from ``test`` to ``num_mixed``. An address of zero is NULL."""
    num_test = test.nodes.shape[1]
    num_mixed = 0 if test.mix is None else test.mix.shape[1]
    num_tables = num_facets if test.by_facet else tdim + 1
    return (
        memory.array(test.table, (num_tables, num_q, 2 * tdim, num_test)),
        memory.array(test.nodes, (tdim + 1, num_test), np.int64),
        test.by_facet,
        num_test,
        test.offset,
        test.stride,
        0 if test.scale is None else memory.array(test.scale, (num_facets, num_test)),
        0 if test.mix is None else memory.array(test.mix, (num_facets, num_mixed, num_test)),
        num_mixed,
    )


def _packed_trial(
    memory: _Memory, trial: Trial | None, tdim: int, num_facets: int
) -> tuple[int, ...]:
    """The members of ``group`` from ``trial`` to ``axes``."""
    if trial is None:  # a vector: no table, and one function of one mode
        return 0, False, 1, 1, 0, 0, 0, 0
    by_facet, axes = trial.axes is None, trial.axes or ()
    num_modes, num_trial = trial.derivatives.shape[1:]
    num_tables = num_facets if by_facet else tdim ** len(axes)
    table = memory.array(trial.derivatives, (num_tables, num_modes, num_trial))
    digits = sum(axis * tdim**place for place, axis in enumerate(axes))
    return table, by_facet, num_modes, num_trial, trial.offset, trial.stride, len(axes), digits
