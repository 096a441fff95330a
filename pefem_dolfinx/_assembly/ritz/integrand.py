"""The integrals of all blocks of a bilinear form, as one form on the whole system."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem

from ..._pointwise import Key, Terminals, Values
from ..._support.arrays import Array
from ..analysis.integrals import Integral
from ..matrix import Forms
from ..terms.measures import Batch, Measures, Rule
from .polynomials import first_components

Integrand: TypeAlias = dict[Key, Values]
"""The coefficient of each product of a test and a trial derivative, at some points.

The components are numbered over all spaces of the system.
"""


class BlockIntegral(NamedTuple):
    """An integral of one block, with the first components of its test and its trial space."""

    integral: Integral
    first: tuple[int, int]

    def __call__(self, terminals: Terminals) -> Integrand:
        """Evaluate the integrand."""
        row, column = self.first
        return {
            (v._replace(component=row + v.component), u._replace(component=column + u.component)): C
            for (v, u), C in self.integral.program(terminals).items()
        }

    def flux(self) -> "BlockIntegral":
        """Return the part ``σ(u):∇v``, which differentiates the test function."""
        program = self.integral.program.only(lambda key: key[0].derivative)
        return self._replace(integral=replace(self.integral, program=program))


def block_integrals(
    forms: Forms, spaces: Sequence[fem.FunctionSpace], *, volume: bool
) -> list[BlockIntegral]:
    """Return the ``dx`` integrals of all blocks, or else their integrals on the true boundary."""
    first = first_components(spaces)
    return [
        BlockIntegral(integral, (first[i], first[j]))
        for (i, j), form in forms.items()
        for integral in form.prepared.integrals
        if integral.volume == volume
    ]


def summed(parts: Iterable[tuple[BlockIntegral, Array]], terminals: Terminals) -> Integrand:
    """Add up integrands, each in the cells that its mask marks among those of the points."""
    total: Integrand = {}
    for part, covered in parts:
        if not covered.any():
            continue
        for key, C in part(terminals).items():
            C = C if covered.all() else np.where(covered[:, None], C, 0.0)
            total[key] = total[key] + C if key in total else C
    return total


def at_facets(parts: Iterable[BlockIntegral], index: Array, terminals: Terminals) -> Integrand:
    """Add up integrands at points that belong to the exterior facets ``index``."""
    return summed(((part, part.integral.mask[index]) for part in parts), terminals)


def covered_facets(parts: Iterable[BlockIntegral], count: int) -> Array:
    """Return a mask of the ``count`` exterior facets that any of the integrals covers."""
    return np.any([np.zeros(count, dtype=bool), *(part.integral.mask for part in parts)], axis=0)


def unfitted_measures(*forms: Forms) -> Measures:
    """Return quadrature without patch fits, ready to evaluate the forms' functions. Collective."""
    blocks = [form.prepared for on in forms for form in on.values()]
    measures = Measures(blocks[0].boundary, fitted=False)
    if any(block.crosses for block in blocks):
        measures.enable_twin_cells()
    measures.load(u for block in blocks for u in block.functions)
    return measures


def face_batches(measures: Measures, rule: Rule, index: Array) -> Iterator[Batch]:
    """Yield batches for some exterior facets. None has both outer facets and sides of a cut."""
    is_side = measures.facets.side[index] != 0
    for some in (index[~is_side], index[is_side]):
        yield from measures.batches(rule, some)
