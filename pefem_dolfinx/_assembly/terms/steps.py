"""Steps: the prepared kernel calls that add a term over one batch.

A step does not depend on the values of the coefficients, so it can be cached between assemblies.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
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

_ENTRIES_AT_ONCE = 2**22  # of the matrices of one step with a patch fit
_ENTRIES_IN_CACHE = 2**18  # of those that are added to the sparse matrix together


class Row(NamedTuple):
    """The products that multiply one test component and one derivative of the trial function.

    Attributes:
        products: The keys of the coefficients, with their weights.
        test: The test functions.
        trial: The derivative of the trial function, or ``None`` in a vector.
    """

    products: list[Product]
    test: Test
    trial: Jet | None


class TermPart(NamedTuple):
    """The part of a bilinear term that one kernel computes.

    Attributes:
        kernel: The kernel.
        field: The field of its trial functions.
        fitted: If the trial functions are patch fits, the fit and the facets that use it. ``None``
            if they are the cells' own basis functions.
    """

    kernel: FacetKernel
    field: Field
    fitted: Fitted | None = None

    def matrices(
        self, spaces: Spaces, test: CellPoints, trial: CellPoints, values: Coefficients
    ) -> Array:
        """Compute each facet's matrix, ``(facets, i, j)``. Its columns are a cell or a patch."""
        return np.concatenate([found for _, found in self.in_chunks(spaces, test, trial, values)])

    def in_chunks(
        self, spaces: Spaces, test: CellPoints, trial: CellPoints, values: Coefficients
    ) -> Iterator[tuple[slice, Array]]:
        """Yield ranges of the kernel's facets, each with its :meth:`matrices`."""
        at = None if self.fitted is None else self.fitted.at
        count = len(test.cells if at is None else at)
        with self.kernel.reading(values, at):
            for some in chunks(count, _ENTRIES_IN_CACHE // prod(self.kernel.shape)):
                matrices = self.kernel.run(some)
                test.orient(spaces[0], matrices, some if at is None else at[some])
                if at is None:
                    trial.orient(spaces[1], matrices.transpose(0, 2, 1), some)
                yield some, matrices


class VectorStep:
    """A step that adds to an array. DOLFINx's assembler runs it."""

    def __init__(self, kernel: FacetKernel, spaces: Spaces, points: CellPoints) -> None:
        assert points.local is not None
        entities = np.column_stack([points.cells, points.local])
        self._kernel = kernel
        self.nbytes = kernel.nbytes + 4 * entities.nbytes
        self._assembler = bridge.Assembler(spaces, "pefem_facet", entities, kernel.address)

    def add(self, target: Target, values: Coefficients) -> None:
        """Run the kernel with these coefficient values, and add the result to ``target``."""
        assert not isinstance(target, MatrixBlock)
        with self._kernel.reading(values):
            self._assembler.add_to(target)


class MatrixStep:
    """A step that adds to a matrix.

    Its columns are the dofs of the facet's cell, of a patch, or of the cell across a cut.

    Args:
        part: The part of the term to add.
        spaces: The test and the trial space.
        test: The points of the test functions.
        trial: The points of the trial functions.
        columns: The global dofs of the trial functions, ``(facets, columns)``.
    """

    def __init__(
        self, part: TermPart, spaces: Spaces, test: CellPoints, trial: CellPoints, columns: Array
    ) -> None:
        cells = test.cells if part.fitted is None else test.cells[part.fitted.at]
        self._part = part
        self._arguments = (spaces, test, trial)
        self._rows = global_dofs(spaces[0], dofs_in(spaces[0], cells))
        self._columns = columns
        self.nbytes = part.kernel.nbytes + self._rows.nbytes + columns.nbytes

    def add(self, target: Target, values: Coefficients) -> None:
        """Run the kernel with these coefficient values, and add the result to ``target``."""
        assert isinstance(target, MatrixBlock)
        for some, matrices in self._part.in_chunks(*self._arguments, values):
            target.add(self._rows[some], self._columns[some], matrices)


Step = VectorStep | MatrixStep


@dataclass
class _Kept:
    """A list of steps that can be weakly referenced, as an owner in a budget must be."""

    steps: list[Step]


class KeptSteps:
    """A cache of the steps of one term or condition, which lasts as long as their batches."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[Batch, dict[Hashable, _Kept]] = WeakKeyDictionary()

    def of(self, batch: Batch, key: Hashable, make: Callable[[], Iterable[Step]]) -> Iterator[Step]:
        """Yield the steps of ``make()``, from the cache if possible.

        The steps must depend only on ``batch`` and ``key``.
        """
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
    """Yield the steps that add ``rows`` to a vector, or to a matrix if there are two spaces."""
    if len(spaces) == 1:
        if groups := [Group(row.products, row.test, None) for row in rows]:
            shape = spaces[0].element.space_dimension, 1
            yield VectorStep(FacetKernel(points.tdim, points.local, shape, groups), spaces, points)
        return
    for part in parts_of(spaces, points, rows):
        if part.fitted is None:
            columns = global_dofs(spaces[1], dofs_in(spaces[1], points.cells))
        else:
            assert isinstance(points, PatchFittedPoints)
            columns = points.fits.columns(spaces[1], part.field, part.fitted.fit)
            columns = columns[part.fitted.rows].reshape(len(part.fitted.rows), -1)
        yield MatrixStep(part, spaces, points, points, columns)


def parts_of(spaces: Spaces, points: CellPoints, rows: list[Row]) -> Iterator[TermPart]:
    """Split a bilinear term by trial field, into the cells' own bases and the patch fits."""
    for field, trial_rows in _by_trial_field(spaces[1], rows).items():
        split = points.split(field) if isinstance(points, PatchFittedPoints) else None
        degree = field.degree - min(len(jet.derivative) for _, jet in trial_rows)
        modes = points.table(degree) if split is None else split.own
        if modes is not None:
            yield _own_part(spaces, points, points, field, trial_rows, modes)
        for fitted in () if split is None else split.fitted:
            yield from _fitted_parts(spaces[0], points, field, trial_rows, fitted)


def unfitted_parts(
    spaces: Spaces, test: CellPoints, trial: CellPoints, rows: list[Row]
) -> Iterator[TermPart]:
    """Split a bilinear term by trial field, without patch fits.

    The trial functions may belong to other cells than the test functions.
    """
    for field, trial_rows in _by_trial_field(spaces[1], rows).items():
        yield _own_part(spaces, test, trial, field, trial_rows, trial.table(field.degree))


def _by_trial_field(V: fem.FunctionSpace, rows: list[Row]) -> dict[Field, list[tuple[Row, Jet]]]:
    """Group the rows by trial field. Drop derivatives of higher order than the field's degree."""
    found = defaultdict(list)
    for row in rows:
        assert row.trial is not None
        field = field_of(V.ufl_element(), row.trial.component)
        if len(row.trial.derivative) <= field.degree:
            found[field].append((row, row.trial))
    return found


def _own_part(
    spaces: Spaces,
    test: CellPoints,
    trial: CellPoints,
    field: Field,
    trial_rows: list[tuple[Row, Jet]],
    modes: Array,
) -> TermPart:
    """Return the part of a term whose trial functions are a cell's own basis."""
    groups = []
    for row, jet in trial_rows:
        basis = field.along(jet.component).derivatives(len(jet.derivative))
        offset = field.cell_dofs(0, field.slots[jet.component])
        functions = TrialDerivative(basis, offset, field.width, jet.derivative)
        groups.append(Group(row.products, row.test, functions))
    shape = spaces[0].element.space_dimension, spaces[1].element.space_dimension
    return TermPart(FacetKernel(field.tdim, test.local, shape, groups, modes, trial.K), field)


def _fitted_parts(
    V: fem.FunctionSpace,
    points: CellPoints,
    field: Field,
    trial_rows: list[tuple[Row, Jet]],
    fitted: Fitted,
) -> Iterator[TermPart]:
    """Yield the part of a term whose trial functions are a patch fit, in pieces of bounded size.

    Its columns are the dofs of the whole patch: ``slots · nodes · components``.
    """
    assert points.local is not None
    trial_rows = [(row, jet) for row, jet in trial_rows if len(jet.derivative) <= fitted.fit.degree]
    if not trial_rows:
        return
    derivatives = {jet.derivative for _, jet in trial_rows}
    # Products that share a weight must still share it in each piece.
    all_weights = {id(p.weight): p.weight for row, _ in trial_rows for p in row.products}
    slots = fitted.fit.patches.filled.shape[1]
    shape = V.element.space_dimension, slots * field.element.dim * field.width
    for some in chunks(len(fitted.at), _ENTRIES_AT_ONCE // (shape[0] * shape[1])):
        piece = Fitted(fitted.fit, fitted.at[some], fitted.rows[some], fitted.table[:, some])
        basis = {d: fitted.fit.of_basis(field, piece.rows, d) for d in derivatives}
        weights = {key: weight[piece.at] for key, weight in all_weights.items()}
        groups = []
        for row, jet in trial_rows:
            trial = TrialDerivative(
                basis[jet.derivative], field.slots[jet.component], field.width, None
            )
            products = [Product(p.name, weights[id(p.weight)], p.row) for p in row.products]
            groups.append(Group(products, row.test.on(piece.at), trial))
        kernel = FacetKernel(field.tdim, points.local[piece.at], shape, groups, piece.table)
        yield TermPart(kernel, field, piece)
