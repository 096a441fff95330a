"""Hand the arrays of one batch of facets to ``facet.c``."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array
from . import bridge
from .build import SCALAR, call

_LANES = 4  # as in facet.c


class Product(NamedTuple):
    """A coefficient, broadcastable to ``(facets, points)``, and its weight on one test row."""

    coefficient: Any
    weight: Array
    row: int

    def on(self, facets: Array) -> "Product":
        """The product on some of its facets."""
        varies = np.ndim(self.coefficient) == 2 and len(self.coefficient) > 1
        coefficient = self.coefficient[facets] if varies else self.coefficient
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
    """See ``group`` in facet.c."""

    products: list[Product]
    test: Test
    trial: Trial | None


def _structure(name: str, members: str) -> Any:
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
    """Keeps what the kernel points at alive, and checks its shape, which nothing else would."""

    def __init__(self) -> None:
        self._kept: list[Any] = []

    def array(self, values: Any, shape: tuple[int, ...], dtype: Any = np.float64) -> int:
        self._kept.append(np.ascontiguousarray(np.broadcast_to(values, shape), dtype=dtype))
        return self._kept[-1].ctypes.data

    def zeros(self, size: int, dtype: Any) -> int:
        self._kept.append(np.zeros(size, dtype=dtype))
        return self._kept[-1].ctypes.data

    def structures(self, kind: Any, rows: list[tuple[Any, ...]]) -> int:
        self._kept.append(np.array(rows, dtype=np.int64).reshape(-1, len(kind._fields_)))
        return self._kept[-1].ctypes.data


def add_facet_term(
    target: Any,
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
    tdim: int, local: Array, shape: tuple[int, int], groups: Sequence[Group], psi: Array
) -> Array:
    """A term's dense matrix on each facet, ``(facets, *shape)``, for trial tables by facet."""
    memory, matrices = _Memory(), np.zeros((len(local), *shape), dtype=SCALAR)
    term = _packed_term(memory, tdim, shape, groups, psi, None)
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
    (count, points), num_q = groups[0].products[0].weight.shape, groups[0].test.table.shape[1]
    rows = [
        (
            memory.structures(_Product, [_packed_product(memory, p) for p in products]),
            len(products),
            *_packed_test(memory, test, tdim, count, num_q),
            *_packed_trial(memory, trial, tdim, count),
        )
        for products, test, trial in groups
    ]
    modes = max(1 if g.trial is None else g.trial.derivatives.shape[1] for g in groups)
    width, test_rows = modes + _LANES, 2 * tdim * num_q
    work = 2 * tdim * points + width * (test_rows + shape[0] + 1) + max(shape)
    return _Term(
        memory.structures(_Group, rows),
        len(rows),
        tdim,
        count,
        points // num_q,
        num_q,
        shape[1],
        None if psi is None else memory.array(psi[:modes], (modes, count, points)),
        None if K is None else memory.array(K, (count, tdim, tdim)),
        modes,
        memory.zeros(width * (points + max(shape)), np.float64),
        memory.zeros(test_rows, np.uintp),
        memory.zeros(work, SCALAR),
    )


def _packed_product(memory: _Memory, product: Product) -> tuple[int, ...]:
    count, points = product.weight.shape
    f, p = np.broadcast_shapes(np.shape(product.coefficient), (1, 1))
    shape = (count if f > 1 else 1, points if p > 1 else 1)
    coefficient = memory.array(product.coefficient, shape, SCALAR)
    weight = memory.array(product.weight, (count, points))
    return coefficient, shape[1] * (f > 1), p > 1, weight, product.row


def _packed_test(memory: _Memory, test: Test, tdim: int, count: int, num_q: int) -> tuple[int, ...]:
    size, mixed = test.nodes.shape[1], 0 if test.mix is None else test.mix.shape[1]
    return (
        memory.array(test.table, (count if test.by_facet else tdim + 1, num_q, 2 * tdim, size)),
        memory.array(test.nodes, (tdim + 1, size), np.int64),
        test.by_facet,
        size,
        test.offset,
        test.stride,
        0 if test.scale is None else memory.array(test.scale, (count, size)),
        0 if test.mix is None else memory.array(test.mix, (count, mixed, size)),
        mixed,
    )


def _packed_trial(memory: _Memory, trial: Trial | None, tdim: int, count: int) -> tuple[int, ...]:
    if trial is None:
        return 0, False, 1, 1, 0, 0, 0, 0
    by_facet, axes, shape = trial.axes is None, trial.axes or (), trial.derivatives.shape[1:]
    digits = sum(axis * tdim**place for place, axis in enumerate(axes))
    table = memory.array(trial.derivatives, (count if by_facet else tdim ** len(axes), *shape))
    return table, by_facet, *shape, trial.offset, trial.stride, len(axes), digits
