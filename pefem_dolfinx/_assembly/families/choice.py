"""The terms that extend an integral to the true domain, for H(curl), H(div) and DG test fields."""

from collections.abc import Iterator
from dataclasses import replace

from ..._extension.fields import Field, PiolaField
from ..._pointwise import Program
from ..._support.arrays import Array
from ..analysis.integrals import Integral
from ..terms import natural
from ..terms.term import Term
from .piola import conforms


def is_discontinuous(field: Field) -> bool:
    """Return whether a field is DG: cells share none of its dofs, and it is not a Real element."""
    return not field.real and not field.facet_nodes.size


def piola_terms(
    field: PiolaField, integral: Integral, constrained: Array, moved: Array, k: int
) -> Iterator[Term]:
    """Yield the terms of one integral for an H(curl) or H(div) test field.

    ``constrained`` marks the facets on which a condition constrains the field's trace.
    """
    if integral.sampling is not None and integral.sampling.stored:
        raise NotImplementedError(
            "A quadrature element cannot be in a term that is tested with Nédélec, Raviart-Thomas "
            "or Brezzi-Douglas-Marini functions. Interpolate it into a DG Function."
        )
    program = integral.tested_with(field.slots)
    integral = replace(integral, sampling=None, finest=True)
    if not integral.volume:
        yield from natural.conservative(integral, program, integral.mask, moved, k)
    elif conforms(program, field) and not is_discontinuous(field):
        yield from natural.conservative(integral, program, integral.mask & ~constrained, moved, k)
    else:  # as in the viscous term of a divergence-conforming DG method
        yield from natural.by_parts(integral, program, integral.mask & moved, k)


def discontinuous_terms(
    integral: Integral, program: Program, moved: Array, k: int
) -> Iterator[Term]:
    """Yield the terms of one integral for a DG test field.

    The test function jumps between slivers, so terms with its derivatives are integrated by parts
    over each sliver.
    """
    if integral.volume and any(key[0].derivative for key in program.outputs):
        exact = replace(integral, sampling=None)
        yield from natural.by_parts(exact, program, integral.mask & moved, k)
    else:
        yield from natural.conservative(integral, program, integral.mask, moved, k)
