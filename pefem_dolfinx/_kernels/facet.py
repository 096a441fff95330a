"""Hand the arrays of one batch of facets to ``facet.c``."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array
from . import bridge
from .build import SCALAR

_LANES = 4  # as in facet.c


class Product(NamedTuple):
    """A coefficient, broadcastable to ``(facets, points)``, and its weight on one test row."""

    coefficient: Any
    weight: Array
    row: int


class Test(NamedTuple):
    """One test component. Its node ``i`` is dof ``offset + i·stride`` of the cell."""

    nodes: Array
    table: Array
    offset: int
    stride: int
    scale: Array | None = None


class Trial(NamedTuple):
    """One derivative of one trial component."""

    derivatives: Array
    offset: int
    stride: int
    axes: tuple[int, ...]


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
    "*products num_products *test *test_nodes num_test test_offset test_stride *test_scale "
    "*trial num_modes num_trial trial_offset trial_stride order axes",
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
    memory, tdim, count = _Memory(), spaces[0].mesh.topology.dim, len(entities)
    points, num_q = groups[0].products[0].weight.shape[1], groups[0].test.table.shape[1]
    rows = []
    for products, test, trial in groups:
        packed = []
        for coefficient, weight, row in products:
            f, p = np.broadcast_shapes(np.shape(coefficient), (1, 1))
            shape = (count if f > 1 else 1, points if p > 1 else 1)
            packed.append(
                (
                    memory.array(coefficient, shape, SCALAR),
                    shape[1] * (f > 1),
                    p > 1,
                    memory.array(weight, (count, points)),
                    row,
                )
            )
        size = test.nodes.shape[1]
        rows.append(
            (
                memory.structures(_Product, packed),
                len(packed),
                memory.array(test.table, (tdim + 1, num_q, 2 * tdim, size)),
                memory.array(test.nodes, (tdim + 1, size), np.int64),
                size,
                test.offset,
                test.stride,
                0 if test.scale is None else memory.array(test.scale, (count, size)),
                *_packed_trial(memory, trial, tdim),
            )
        )
    modes = max(1 if g.trial is None else g.trial.derivatives.shape[1] for g in groups)
    dofs = [V.element.space_dimension for V in spaces]
    width, test_rows = modes + _LANES, np.empty(2 * tdim * num_q, dtype=np.uintp)
    real_work = np.zeros(width * (points + max(dofs)))
    work = np.empty(2 * tdim * points + width * (len(test_rows) + dofs[0]) + max(dofs), SCALAR)
    term = _Term(
        memory.structures(_Group, rows),
        len(rows),
        tdim,
        count,
        points // num_q,
        num_q,
        dofs[1] if len(spaces) == 2 else 1,
        None if psi is None else memory.array(psi[:modes], (modes, count, points)),
        None if K is None else memory.array(K, (count, tdim, tdim)),
        modes,
        real_work.ctypes.data,
        test_rows.ctypes.data,
        work.ctypes.data,
    )
    bridge.run(target, spaces, "pefem_facet", bridge.FACET, entities, term)


def _packed_trial(memory: _Memory, trial: Trial | None, tdim: int) -> tuple[int, ...]:
    if trial is None:
        return 0, 1, 1, 0, 0, 0, 0
    order, shape = len(trial.axes), trial.derivatives.shape[1:]
    digits = sum(axis * tdim**place for place, axis in enumerate(trial.axes))
    table = memory.array(trial.derivatives, (tdim**order, *shape))
    return table, *shape, trial.offset, trial.stride, order, digits
