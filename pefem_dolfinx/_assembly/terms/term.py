"""A boundary term, which passes UFL coefficients and quadrature weights to the facet kernel."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import NamedTuple

from dolfinx import fem

from ..._extension.jets import Jets
from ..._pointwise import ACROSS, Across, Key, Program, Terminals
from ..._support.arrays import Array
from ..analysis.sampling import Sampling
from .blend import Blend
from .contraction import contraction, in_reference_components, rows_of
from .limits import with_limits
from .measures import Batch, Measures, Rule, Tested
from .sampled import SampledBatch, sampled_parts
from .steps import Coefficients, KeptSteps, Row, Spaces, Step, Target


class Directions(NamedTuple):
    """The directions of a vector that a condition constrains.

    Attributes:
        components: The flat components of the vector.
        projector: A function that maps the normals at some points to the projector ``P`` onto the
            constrained directions, ``(gdim, gdim, facets, points)``.
    """

    components: tuple[int, ...]
    projector: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Term:
    """An integrand, integrated over some exterior facets, their true boundary or their slivers.

    Attributes:
        program: The integrand's coefficients.
        rule: Where and how to integrate.
        index: The positions of the facets among all exterior facets.
        sampling: The cells' inexact quadrature rule, if the integrand is known only at its points.
        flux: Whether to use ``(σ·n)·v`` in place of ``σ:∇v``.
        sign: A factor on the whole term.
        along: If given, the test function is ``P v``.
        blend: If given, the test function is ``(1 − ω)(v̄ − ṽ)``: see :mod:`.blend`.
        scale: For each test component, a factor on the row of each node of each exterior facet.
    """

    program: Program
    rule: Rule
    index: Array
    sampling: Sampling | None = None
    flux: bool = False
    sign: float = 1.0
    along: Directions | None = None
    blend: Blend | None = None
    scale: Mapping[int, Array] | None = None
    _steps: KeptSteps = field(default_factory=KeptSteps, init=False)

    @property
    def is_empty(self) -> bool:
        """Whether the term adds nothing on this rank."""
        return not (self.program.outputs and len(self.index))

    def add_to(
        self, target: Target, spaces: Spaces, measures: Measures, trial: fem.Function | None = None
    ) -> None:
        """Add the term to a matrix or an array. Not collective.

        If ``trial`` is given, a bilinear term is applied to that function, and the result is added
        to an array. Every call on one term must pass the same spaces.
        """
        if self.is_empty:
            return
        spaces = spaces if trial is None else spaces[:1]
        for batch in measures.batches(self.rule, self.index):
            if trial is not None and _vanishes(trial, batch):
                continue
            if self.sampling is None:
                terminals = batch.terminals()
                values = with_limits(self.program, batch.points, terminals)
                values = _applied(values, terminals, trial)
                values = self.for_kernel(spaces, batch, values)
                make = partial(self._at_points, spaces, batch, values)
                for step in self._steps.of(batch, len(spaces), make):
                    step.add(target, values)
                continue
            parts = sampled_parts(self.program, batch, self.sampling, self.rule.k)
            for part, (program, samples) in enumerate(parts):
                terminals = Jets(samples.points)
                values = _applied(program(terminals), terminals, trial)
                self._add_samples(target, spaces, batch, part, samples, values)

    def for_kernel(self, spaces: Spaces, batch: Batch, values: Coefficients) -> Coefficients:
        """Prepare the program's values for the kernel: apply ``P``, the sign and any Piola map."""
        if self.along is not None:
            projected: Coefficients = {}
            for entry, moved in _by_entry(values, self.along, batch.points.normal):
                for key, value in moved.items():
                    projected[key] = projected.get(key, 0.0) + entry * value
            values = projected
        if self.sign != 1:
            values = {key: self.sign * value for key, value in values.items()}
        return in_reference_components(values, spaces, batch.points, batch.across)

    def rows(self, V: fem.FunctionSpace, batch: Batch, keys: Collection[Key]) -> list[Row]:
        """Return the weights and test functions for the coefficients with these keys."""
        tested = Tested.FLUX if self.flux else Tested.PLAIN
        scale = {c: factors[batch.index] for c, factors in (self.scale or {}).items()}
        return rows_of(V, batch, keys, tested, scale=scale, mix=self._mix(batch))

    def _mix(self, batch: Batch) -> Array | None:
        return None if self.blend is None else self.blend.on(batch.index)

    def _at_points(self, spaces: Spaces, batch: Batch, keys: Collection[Key]) -> Iterator[Step]:
        return contraction(spaces, batch, self.rows(spaces[0], batch, keys))

    def _add_samples(
        self,
        target: Target,
        spaces: Spaces,
        batch: Batch,
        part: int,
        samples: SampledBatch,
        values: Coefficients,
    ) -> None:
        """Add one part of the term, whose coefficients were evaluated at the cells' samples."""
        values = in_reference_components(values, spaces, samples.points)
        mix = self._mix(batch)
        # The normal is known at the batch's points, not at the samples, so P goes into the
        # quadrature weights.
        entries: Iterable[tuple[Array | float, Coefficients]] = (
            [(1.0, values)] if self.along is None else _by_entry(values, self.along, samples.normal)
        )
        for number, (entry, moved) in enumerate(entries):
            factor = self.sign * entry
            make = partial(samples.steps, spaces, moved, flux=self.flux, factor=factor, mix=mix)
            for step in self._steps.of(batch, (len(spaces), part, number), make):
                step.add(target, moved)


def _vanishes(u: fem.Function, batch: Batch) -> bool:
    """Return whether a loaded function is zero wherever a batch reads it.

    That is the usual case for the functions that lifting applies a term to.
    """
    return batch.across is None and not any(values.any() for values in batch.points.sources(u))


def _applied(values: Coefficients, points: Terminals, trial: fem.Function | None) -> Coefficients:
    """Return an integrand's coefficients, with ``trial`` as the trial function if given."""
    if trial is None:
        return values
    action: Coefficients = {}
    for (test, jet), value in values.items():
        function = Across(trial) if jet.number == ACROSS[1] else trial
        term = value * points(function, jet.component, jet.derivative)
        action[test,] = action.get((test,), 0.0) + term
    return action


def _by_entry(
    values: Coefficients, along: Directions, n: Array | None
) -> Iterator[tuple[Array, Coefficients]]:
    """Yield each ``P_ij`` with the coefficients of test component ``j``, moved to ``i``."""
    assert n is not None
    P = along.projector(n)
    for (i, row), (j, source) in product(enumerate(along.components), repeat=2):
        moved = {
            (test._replace(component=row), *trial): value
            for (test, *trial), value in values.items()
            if test.component == source
        }
        yield P[i, j], moved
