"""The kernel runs that add a term over one batch. They depend on no coefficient, so can be kept."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, dofs_in, field_of, global_dofs
from ..._extension.patch_fitted import Fitted, PatchFittedPoints
from ..._extension.points import CellPoints
from ..._kernels import bridge
from ..._kernels.facet import FacetKernel, Group, Product, Test, TrialDerivative
from ..._pointwise import Jet, Key, Values
from ..._support.arrays import Array, chunks
from ..algebra.layout import MatrixBlock
from .measures import Batch

Coefficients = dict[Key, Values]
Spaces = Sequence[fem.FunctionSpace]
Target = MatrixBlock | Array
"""A block of a matrix, or the array of a vector."""

_ENTRIES_AT_ONCE = 2**21


class Row(NamedTuple):
    """All that one test component and one derivative of the trial function are multiplied by.

    Attributes:
        products: The keys of the coefficients, with their weights.
        test: The test functions.
        trial: That derivative, or ``None`` in a vector.
    """

    products: list[Product]
    test: Test
    trial: Jet | None


class Share(NamedTuple):
    """The part of a bilinear term that one kernel computes.

    Attributes:
        kernel: The kernel.
        field: The field of its trial functions.
        fitted: If they are fits, which, and on what facets. If not, they are the cells' own.
    """

    kernel: FacetKernel
    field: Field
    fitted: Fitted | None = None

    def matrices(
        self, spaces: Spaces, test: CellPoints, trial: CellPoints, values: Coefficients
    ) -> Array:
        """Each facet's matrix between two cells or a cell and its patch, ``(facets, i, j)``."""
        if self.fitted is not None:
            matrices = self.kernel.matrices(values, self.fitted.at)
            test.orient(spaces[0], matrices, self.fitted.at)
            return matrices
        matrices = self.kernel.matrices(values)
        test.orient(spaces[0], matrices)
        trial.orient(spaces[1], matrices.transpose(0, 2, 1))
        return matrices


class InCells:
    """A step whose rows and columns are those of one cell, which DOLFINx's assembler places."""

    def __init__(self, kernel: FacetKernel, spaces: Spaces, points: CellPoints) -> None:
        assert points.local is not None
        entities = np.column_stack([points.cells, points.local])
        self._kernel = kernel
        self.nbytes = kernel.nbytes + 4 * entities.nbytes
        self._assembler = bridge.Assembler(spaces, "pefem_facet", entities, kernel.address)

    def add(self, target: Target, values: Coefficients) -> None:
        """Add it with these coefficients."""
        with self._kernel.reading(values):
            self._assembler.add_to(target.local if isinstance(target, MatrixBlock) else target)


class Wide:
    """A step whose columns are those of a patch, or of the cell across a cut.

    Args:
        share: What it adds.
        spaces: The test and the trial space.
        test: The points of the test functions.
        trial: Those of the trial functions.
        columns: The global dofs of those, ``(facets, columns)``.
    """

    def __init__(
        self, share: Share, spaces: Spaces, test: CellPoints, trial: CellPoints, columns: Array
    ) -> None:
        cells = test.cells if share.fitted is None else test.cells[share.fitted.at]
        self._share = share
        self._arguments = (spaces, test, trial)
        self._rows = global_dofs(spaces[0], dofs_in(spaces[0], cells))
        self._columns = columns
        self.nbytes = share.kernel.nbytes + self._rows.nbytes + columns.nbytes

    def add(self, target: Target, values: Coefficients) -> None:
        """Add it with these coefficients."""
        assert isinstance(target, MatrixBlock)
        target.add(self._rows, self._columns, self._share.matrices(*self._arguments, values))


Step = InCells | Wide


@dataclass
class _Kept:
    steps: list[Step]


class KeptSteps:
    """The steps of one term or condition, for as long as their batches are kept."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[Batch, dict[Hashable, _Kept]] = WeakKeyDictionary()

    def of(self, batch: Batch, key: Hashable, make: Callable[[], Iterable[Step]]) -> Iterator[Step]:
        """Those that ``make`` gives, which must depend on the batch and the key alone."""
        if batch.budget is None:
            yield from make()
            return
        known = self._kept.setdefault(batch, {})
        if key in known:
            yield from known[key].steps
            return
        made = _Kept([])
        size = 0
        for step in make():
            if (size := size + step.nbytes) <= batch.budget.left:
                made.steps.append(step)
            yield step
        if batch.budget.claim(made, size):
            known[key] = made


def steps_of(spaces: Spaces, points: CellPoints, rows: list[Row]) -> Iterator[Step]:
    """What multiplies by the trial function at the points, if there is one, and adds the result."""
    if len(spaces) == 1:
        if groups := [Group(row.products, row.test, None) for row in rows]:
            shape = spaces[0].element.space_dimension, 1
            yield InCells(FacetKernel(points.tdim, points.local, shape, groups), spaces, points)
        return
    for share in shares_of(spaces, points, rows):
        if share.fitted is None:
            yield InCells(share.kernel, spaces, points)
        else:
            assert isinstance(points, PatchFittedPoints)
            columns = points.fits.columns(spaces[1], share.field, share.fitted.fit)
            columns = columns[share.fitted.rows].reshape(len(share.fitted.rows), -1)
            yield Wide(share, spaces, points, points, columns)


def shares_of(spaces: Spaces, points: CellPoints, rows: list[Row]) -> Iterator[Share]:
    """The parts of a bilinear term: for each trial field, its cells' own basis and its fits."""
    for field, parts in _by_trial_field(spaces[1], rows).items():
        split = points.split(field) if isinstance(points, PatchFittedPoints) else None
        degree = field.degree - min(len(jet.derivative) for _, jet in parts)
        modes = points.table(degree) if split is None else split.own
        if modes is not None:
            yield _own_share(spaces, points, points, field, parts, modes)
        for fitted in () if split is None else split.fitted:
            yield from _fitted_shares(spaces[0], points, field, parts, fitted)


def unfitted_shares(
    spaces: Spaces, test: CellPoints, trial: CellPoints, rows: list[Row]
) -> Iterator[Share]:
    """The same where the trial function takes no fit, and may be that of other cells."""
    for field, parts in _by_trial_field(spaces[1], rows).items():
        yield _own_share(spaces, test, trial, field, parts, trial.table(field.degree))


def _by_trial_field(V: fem.FunctionSpace, rows: list[Row]) -> dict[Field, list[tuple[Row, Jet]]]:
    """The rows with their trial derivatives, less those that vanish for the field's degree."""
    found = defaultdict(list)
    for row in rows:
        assert row.trial is not None
        field = field_of(V.ufl_element(), row.trial.component)
        if len(row.trial.derivative) <= field.degree:
            found[field].append((row, row.trial))
    return found


def _own_share(
    spaces: Spaces,
    test: CellPoints,
    trial: CellPoints,
    field: Field,
    parts: list[tuple[Row, Jet]],
    modes: Array,
) -> Share:
    """The part whose trial functions are a cell's own basis."""
    groups = []
    for row, jet in parts:
        basis = field.along(jet.component).derivatives(len(jet.derivative))
        offset = field.cell_dofs(0, field.slots[jet.component])
        functions = TrialDerivative(basis, offset, field.width, jet.derivative)
        groups.append(Group(row.products, row.test, functions))
    shape = spaces[0].element.space_dimension, spaces[1].element.space_dimension
    return Share(FacetKernel(field.tdim, test.local, shape, groups, modes, trial.K), field)


def _fitted_shares(
    V: fem.FunctionSpace,
    points: CellPoints,
    field: Field,
    parts: list[tuple[Row, Jet]],
    fitted: Fitted,
) -> Iterator[Share]:
    """The part whose trial function is the fit, in pieces of bounded size.

    Its columns are those of the whole patch: ``slots · nodes · components``.
    """
    assert points.local is not None
    parts = [(row, jet) for row, jet in parts if len(jet.derivative) <= fitted.fit.degree]
    if not parts:
        return
    derivatives = {jet.derivative for _, jet in parts}
    slots = fitted.fit.patches.filled.shape[1]
    shape = V.element.space_dimension, slots * field.element.dim * field.width
    for some in chunks(len(fitted.at), _ENTRIES_AT_ONCE // (shape[0] * shape[1])):
        piece = Fitted(fitted.fit, fitted.at[some], fitted.rows[some], fitted.table[:, some])
        basis = {d: fitted.fit.of_basis(field, piece.rows, d) for d in derivatives}
        groups = []
        for row, jet in parts:
            trial = TrialDerivative(
                basis[jet.derivative], field.slots[jet.component], field.width, None
            )
            products = [product.on(piece.at) for product in row.products]
            groups.append(Group(products, row.test.on(piece.at), trial))
        kernel = FacetKernel(field.tdim, points.local[piece.at], shape, groups, piece.table)
        yield Share(kernel, field, piece)
