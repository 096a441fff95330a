"""A boundary term: coefficients from UFL, weights from a measure, and the one kernel."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import Any

from ..._pointwise import Key, Program
from ..._support.arrays import Array
from ..reading.sampling import Sampling
from .blend import Blend
from .contraction import Spaces, Target, contract
from .measures import Measures, Rule
from .sampled import SampledBatch, sampled_parts


@dataclass(frozen=True)
class Term:
    """An integrand over some facets.

    Attributes:
        program: The integrand's coefficients.
        rule: Where and how to integrate.
        index: The facets.
        sampling: The inexact rule at whose points alone the integrand is known, if there is one.
        flux: Whether to take ``(σ·n)·v`` in place of ``σ:∇v``.
        sign: A factor.
        normal_part: Components of the test function, of whose equations only the part along the
            normal is taken.
        blend: If given, the test function is ``(1 − ω)(v̄ − ṽ)``.
    """

    program: Program
    rule: Rule
    index: Array
    sampling: Sampling | None = None
    flux: bool = False
    sign: float = 1.0
    normal_part: tuple[int, ...] = ()
    blend: Blend | None = None

    def add_to(self, target: Target, spaces: Spaces, measures: Measures) -> None:
        """Add the term to a matrix or an array. Not collective."""
        if not self.program.outputs:
            return
        for batch in measures.batches(self.rule, self.index):
            mix = None if self.blend is None else self.blend.on(batch.index)
            if self.sampling is not None:
                for program, samples in sampled_parts(
                    self.program, batch, self.sampling, self.rule.k
                ):
                    self._add_samples(target, spaces, program(samples.points), samples, mix)
                continue
            values = self.program(batch.points)
            if self.normal_part:
                values = _along_normal(values, self.normal_part, batch.points.normal)
            if self.sign != 1:
                values = {key: self.sign * value for key, value in values.items()}
            weights = batch.flux.__getitem__ if self.flux else None
            contract(target, spaces, batch, values, weights, mix=mix)

    def _add_samples(
        self,
        target: Target,
        spaces: Spaces,
        values: dict[Key, Any],
        samples: SampledBatch,
        mix: Array | None,
    ) -> None:
        if not self.normal_part:
            samples.add(target, spaces, values, flux=self.flux, factor=self.sign, mix=mix)
            return
        # The normal varies between the samples, so n nᵀ goes into the measure, entry by entry.
        assert samples.normal is not None
        normal = list(zip(self.normal_part, samples.normal, strict=True))
        for (source, n_source), (row, n_row) in product(normal, normal):
            moved = {
                (test._replace(component=row), *trial): value
                for (test, *trial), value in values.items()
                if test.component == source
            }
            samples.add(target, spaces, moved, flux=self.flux, factor=self.sign * n_source * n_row)


def _along_normal(values: dict[Key, Any], components: tuple[int, ...], n: Any) -> dict[Key, Any]:
    """Apply ``n nᵀ`` to the test components."""
    normal: dict[Key, Any] = defaultdict(float)
    for (test, *trial), value in values.items():
        normal[test._replace(component=0), *trial] += n[components.index(test.component)] * value
    return {
        (test._replace(component=component), *trial): n_i * value
        for (test, *trial), value in normal.items()
        for component, n_i in zip(components, n, strict=True)
    }
