"""Detection of DG fields that are multipliers of an H(div) field, like the pressure in Darcy flow.

The test function of a multiplier is not continued into the slivers, so each straight cell keeps its
exact balance. A DG field with a flux of its own, such as a tracer, is not a multiplier: it
satisfies the balance of the true domain instead.
"""

from collections.abc import Sequence

import ufl
from dolfinx import fem

from ..._extension.fields import Field, PiolaField, field_of, fields
from ..._pointwise import Program
from ..analysis.blocks import Bilinear, Linear, by_block
from .choice import is_discontinuous


class Multipliers:
    """Collects, from the forms seen so far, which DG fields of one space are multipliers."""

    def __init__(self) -> None:
        self._against_div: set[Field] = set()
        self._with_flux: set[Field] = set()

    @property
    def fields(self) -> frozenset[Field]:
        """The DG fields that multiply a derivative of an H(div) field, and have no ``dS`` flux."""
        return frozenset(self._against_div - self._with_flux)

    def learn(self, form: ufl.Form, argument: int) -> None:
        """Analyse a form in which the space is the test (``argument=0``) or the trial space (1)."""
        elements = [v.ufl_element() for v in form.arguments()]
        if not any(map(is_discontinuous, own := fields(elements[argument]))):
            return
        if not any(_is_hdiv(field) for element in elements for field in fields(element)):
            # In this common case, avoid factorising the integrands: assume that any dS term gives
            # the test fields a flux.
            if argument == 0 and form.integrals_by_type("interior_facet"):
                self._with_flux |= set(own)
            return
        for integral in form.integrals_by_type("cell"):
            for key in Program.of_integrand(integral.integrand()).outputs:
                found = [field_of(e, jet.component) for e, jet in zip(elements, key, strict=False)]
                if len(key) == 2 and key[1 - argument].derivative and _is_hdiv(found[1 - argument]):
                    self._against_div |= set(filter(is_discontinuous, [found[argument]]))
        for integral in form.integrals_by_type("interior_facet") if argument == 0 else ():
            keys = Program.of_integrand(integral.integrand(), "+").outputs
            self._with_flux |= {field_of(elements[0], key[0].component) for key in keys}


def _is_hdiv(field: Field) -> bool:
    return isinstance(field, PiolaField) and not field.covariant


def multipliers_of(
    spaces: Sequence[fem.FunctionSpace], *forms: Linear | Bilinear
) -> list[frozenset[Field]]:
    """Return the multiplier fields of each space of a problem, given its forms."""
    found = [Multipliers() for _ in spaces]
    for blocks, form in (entry for given in forms for entry in by_block(given)):
        for argument, block in enumerate(blocks[: len(form.arguments())]):
            if block < len(spaces):
                found[block].learn(form, argument)
    return [multipliers.fields for multipliers in found]
