"""Pack the arrays of one batch of facets into the structures of ``facet.c``, and run it.

"Modes" are Basix's orthonormal polynomials on the reference cell.
"""

import ctypes
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from .._support.arrays import Array
from .build import SCALAR, call

_LANES = 4  # as in facet.c
_MOST_INTEGRALS = 64  # the bits of the mask in facet.c

Coefficients = Mapping[Any, Array | complex]
"""The values of each coefficient by name, broadcastable to ``(facets, points)``."""


class Product(NamedTuple):
    """A coefficient of the form times a quadrature weight, applied to one row of the test table.

    Attributes:
        name: The name of the coefficient. Its values are supplied on each run of the kernel.
        weight: The quadrature weights, ``(facets, points)``.
        row: The row of the test table, which selects the test function's value or a derivative.
    """

    name: Hashable
    weight: Array
    row: int


class Test(NamedTuple):
    """The test functions of one component. Node ``i`` is dof ``offset + i·stride`` of the cell.

    Attributes:
        nodes: For each local facet, the nodes that the table covers, ``(tdim + 1, n)``.
        table: The values and derivatives at the quadrature points. There is one table for each
            local facet, ``(tdim + 1, q, 2 tdim, n)``, or with ``by_facet`` one for each facet of
            the batch.
        scale: A factor on each node's row of the result, ``(facets, n)``.
        mix: For each node of the cell, the linear combination of the ``n`` rows that is added to
            its row, ``(facets, nodes, n)``.
    """

    nodes: Array
    table: Array
    offset: int
    stride: int
    scale: Array | None = None
    mix: Array | None = None
    by_facet: bool = False

    def on(self, facets: Array) -> "Test":
        """Return the test functions restricted to some of their facets."""
        return self._replace(
            table=self.table[facets] if self.by_facet else self.table,
            scale=None if self.scale is None else self.scale[facets],
            mix=None if self.mix is None else self.mix[facets],
        )


class TrialDerivative(NamedTuple):
    """One derivative of one trial component. Basis function ``j`` is column ``offset + j·stride``.

    Attributes:
        derivatives: The reference derivatives of the basis, expanded in the modes,
            ``(tdim**order, modes, n)``.
        axes: The coordinate axes of the derivative. If ``None``, ``derivatives`` is already the
            physical derivative on each facet, ``(facets, modes, n)``.
    """

    derivatives: Array
    offset: int
    stride: int
    axes: tuple[int, ...] | None


class Group(NamedTuple):
    """The products that share a test component and, in a matrix, a trial derivative."""

    products: list[Product]
    test: Test
    trial: TrialDerivative | None


def _offsets(group: Group) -> tuple[int, int]:
    return group.test.offset, 0 if group.trial is None else group.trial.offset


def _structure(name: str, members: str) -> type[ctypes.Structure]:
    """Define a C structure of 64-bit integers, and of pointers for names that start with ``*``."""
    fields = [
        (member.lstrip("*"), ctypes.c_void_p if member[0] == "*" else ctypes.c_int64)
        for member in members.split()
    ]
    return type(name, (ctypes.Structure,), {"_fields_": fields})


_Product = _structure("product", "*coefficient facet_stride point_stride *weight row integral")
_Group = _structure(
    "group",
    "*products num_products *test *test_nodes test_by_facet num_test test_offset test_stride "
    "*test_scale *test_mix num_mixed "
    "*trial trial_by_facet num_modes num_trial trial_offset trial_stride order axes",
)
_Term = _structure(
    "term",
    "*groups num_groups tdim num_facets num_t num_q num_columns *psi *K max_modes max_test "
    "num_integrals "
    "*real_work *test_rows *trial_rows *work",
)


class _Memory:
    """Keeps the kernel's arrays alive. Each method returns the address of the array it stores."""

    def __init__(self) -> None:
        self.arrays: dict[int, Array] = {}
        self._known: dict[tuple[int, tuple[int, ...]], tuple[Array, int]] = {}

    def array(
        self, values: Array, shape: tuple[int, ...], dtype: npt.DTypeLike = np.float64
    ) -> int:
        """Store values, broadcast to the shape that the kernel reads without checking."""
        key = id(values), shape
        if key not in self._known:  # most weights and tables are shared by many products
            whole = values if values.shape == shape else np.broadcast_to(values, shape)
            self._known[key] = values, self.keep(np.ascontiguousarray(whole, dtype=dtype))
        return self._known[key][1]

    def zeros(self, size: int, dtype: npt.DTypeLike) -> int:
        """Allocate a zeroed work array."""
        return self.keep(np.zeros(size, dtype=dtype))

    def keep(self, array: Array) -> int:
        """Store a contiguous array without copying it."""
        self.arrays[id(array)] = array
        return array.ctypes.data


def _structures(kind: type[ctypes.Structure], rows: Sequence[tuple[int, ...]]) -> Array:
    """Create an array of C structures from the members of each. Every member has 8 bytes."""
    return np.array(rows, dtype=np.int64).reshape(-1, len(kind._fields_))


class FacetKernel:
    """The structure ``term`` of ``facet.c``, packed once and run with any coefficient values.

    Args:
        tdim: The dimension of the cells.
        local: The local index of each facet within its cell.
        shape: The shape of one facet's matrix. A vector has one column.
        groups: The groups of products to sum.
        psi: For a matrix, the modes at the points, ``(modes, facets, points)``.
        K: The inverse Jacobians, ``(facets, tdim, tdim)``. They are not needed if the trial
            derivatives are tabulated for each facet.

    Attributes:
        shape: The shape of one facet's matrix.
        address: The address of the structure.
        nbytes: The size of all arrays that the structure points to. ``psi`` counts only if it had
            to be copied.
    """

    def __init__(
        self,
        tdim: int,
        local: Array | None,
        shape: tuple[int, int],
        groups: Sequence[Group],
        psi: Array | None = None,
        K: Array | None = None,
    ) -> None:
        assert local is not None
        self._local = np.ascontiguousarray(local, np.int32)
        self.shape = shape
        memory = _Memory()
        # The kernel adds neighbouring groups with the same entries in one matrix product.
        groups = sorted(groups, key=_offsets)
        products = [product for group in groups for product in group.products]
        size = products[0].weight.shape  # (facets, points)
        # The first three members of a product describe its coefficient, and are set by reading().
        integrals = _shared_integrals(groups)
        rows = [
            (0, 0, 0, memory.array(product.weight, size), product.row, integral)
            for product, integral in zip(products, integrals, strict=True)
        ]
        self._products = _structures(_Product, rows)
        self._strides = coefficient_strides(*size)
        numbers: dict[Hashable, int] = {}
        self._of_product = np.array([numbers.setdefault(p.name, len(numbers)) for p in products])
        self._names = list(numbers)
        first = memory.keep(self._products)
        self._term = _packed_term(memory, tdim, shape, groups, first, K, max(integrals) + 1)
        shared = 0
        if psi is not None:
            psi = psi[: self._term.max_modes]
            self._term.psi = memory.array(psi, (self._term.max_modes, *size))
            shared = psi.nbytes if psi.flags.c_contiguous else 0
        self.nbytes = sum(array.nbytes for array in memory.arrays.values()) - shared
        self._arrays = memory.arrays
        self.address = ctypes.addressof(self._term)

    @contextmanager
    def reading(self, values: Coefficients, at: Array | None = None) -> Iterator[None]:
        """Point the kernel at these coefficient values for the duration of a ``with`` block.

        If the values cover more facets than the kernel does, ``at`` selects the kernel's facets.
        """
        arrays = [np.asarray(values[name], SCALAR, order="C") for name in self._names]
        if at is not None:
            arrays = [a.take(at, axis=0) if a.ndim == 2 and len(a) > 1 else a for a in arrays]
        members = np.array([(a.ctypes.data, *self._strides[a.shape]) for a in arrays])
        self._products[:, :3] = members[self._of_product]
        yield

    def matrices(self, values: Coefficients) -> Array:
        """Compute each facet's dense matrix, ``(facets, *shape)``."""
        with self.reading(values):
            return self.run(slice(0, len(self._local)))

    def run(self, facets: slice) -> Array:
        """Compute the dense matrices of a range of facets, within :meth:`reading`."""
        matrices = np.zeros((facets.stop - facets.start, *self.shape), dtype=SCALAR)
        size = self.shape[0] * self.shape[1]
        call("pefem_facets", self.address, self._local, facets.start, facets.stop, size, matrices)
        return matrices


def coefficient_strides(num_facets: int, num_points: int) -> dict[tuple[int, ...], tuple[int, int]]:
    """Map each allowed shape of a coefficient to its strides over facets and over points."""
    return {
        (num_facets, num_points): (num_points, 1),
        (num_facets, 1): (1, 0),
        (1, num_points): (0, 1),
        (num_points,): (0, 1),
        (1, 1): (0, 0),
        (1,): (0, 0),
        (): (0, 0),
    }


def _shared_integrals(groups: Sequence[Group]) -> list[int]:
    """Number the products by their weights and tables, or return -1 if too few share those."""
    numbers: dict[Hashable, int] = {}
    found = []
    for products, test, trial in groups:
        tables = id(test.table), 0 if trial is None else trial.derivatives.shape[1]
        found += [numbers.setdefault((id(p.weight), p.row, tables), len(numbers)) for p in products]
    unshared = sum(len({product.row for product in group.products}) for group in groups)
    pays = groups[0].trial is not None and len(numbers) <= min(unshared // 2, _MOST_INTEGRALS)
    return found if pays else [-1] * len(found)


def _packed_term(
    memory: _Memory,
    tdim: int,
    shape: tuple[int, int],
    groups: Sequence[Group],
    products: int,
    K: Array | None,
    num_integrals: int,
) -> ctypes.Structure:
    """Pack the structure ``term``, except for its member ``psi``.

    The products of all groups are stored consecutively, starting at the address ``products``.
    """
    num_facets, num_points = groups[0].products[0].weight.shape
    num_q = groups[0].test.table.shape[1]
    packed_groups = []
    for group in groups:
        test = _packed_test(memory, group.test, tdim, num_facets, num_q)
        trial = _packed_trial(memory, group.trial, tdim, num_facets)
        packed_groups.append((products, len(group.products), *test, *trial))
        products += len(group.products) * ctypes.sizeof(_Product)
    modes = max(1 if g.trial is None else g.trial.derivatives.shape[1] for g in groups)

    tests = max((g.test.nodes if g.test.mix is None else g.test.mix).shape[1] for g in groups)
    bases = {
        (id(trial.derivatives), trial.axes): trial.derivatives[0].size
        for _, _, trial in groups
        if trial is not None and trial.axes is not None
    }

    # The kernel divides real_work into psi and the bases, and work into z, y, B, mixed, tile,
    # integrals and moments.
    width = modes + _LANES  # a row of modes, with its padding
    height = tests + _LANES  # a row of test functions
    test_rows = 2 * tdim * num_q
    stacked = modes * max(Counter(map(_offsets, groups)).values())
    real_work = width * num_points + sum(bases.values())
    work = 2 * tdim * num_points + width * (test_rows + height + 1) + height * (_LANES + stacked)
    work += num_integrals * height * width
    return _Term(
        groups=memory.keep(_structures(_Group, packed_groups)),
        num_groups=len(packed_groups),
        tdim=tdim,
        num_facets=num_facets,
        num_t=num_points // num_q,
        num_q=num_q,
        num_columns=shape[1],
        K=None if K is None else memory.array(K, (num_facets, tdim, tdim)),
        max_modes=modes,
        max_test=tests,
        num_integrals=num_integrals,
        real_work=memory.zeros(real_work, np.float64),
        test_rows=memory.zeros(test_rows, np.uintp),
        trial_rows=memory.zeros(len(groups) + stacked, np.uintp),
        work=memory.zeros(work, SCALAR),
    )


def _packed_test(
    memory: _Memory, test: Test, tdim: int, num_facets: int, num_q: int
) -> tuple[int, ...]:
    """Return the members of ``group`` from ``test`` to ``num_mixed``. Address zero is NULL."""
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
    memory: _Memory, trial: TrialDerivative | None, tdim: int, num_facets: int
) -> tuple[int, ...]:
    """Return the members of ``group`` from ``trial`` to ``axes``."""
    if trial is None:  # a vector has no trial table, and counts as one function with one mode
        return 0, False, 1, 1, 0, 0, 0, 0
    by_facet = trial.axes is None
    axes = trial.axes or ()
    num_modes, num_trial = trial.derivatives.shape[1:]
    num_tables = num_facets if by_facet else tdim ** len(axes)
    table = memory.array(trial.derivatives, (num_tables, num_modes, num_trial))
    digits = sum(axis * tdim**place for place, axis in enumerate(axes))
    return table, by_facet, num_modes, num_trial, trial.offset, trial.stride, len(axes), digits
