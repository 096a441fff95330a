"""Which DG fields are the multipliers of an H(div) field, as a pressure is in Darcy flow.

Their test functions do not continue into the slivers, so that each straight cell keeps its balance.
A field with a flux of its own, such as a tracer, is none: it keeps the balance of the true domain.
"""

from collections.abc import Sequence

import ufl
from dolfinx import fem

from ..._extension.fields import Field, PiolaField, field_of, fields
from ..._pointwise import Program
from ..analysis.blocks import Bilinear, Linear, by_block
from .choice import is_discontinuous


class Multipliers:
    """What the forms have shown of the DG fields of one space."""

    def __init__(self) -> None:
        self._against_div: set[Field] = set()
        self._with_flux: set[Field] = set()

    @property
    def fields(self) -> frozenset[Field]:
        """Those that are multipliers."""
        return frozenset(self._against_div - self._with_flux)

    def learn(self, form: ufl.Form, argument: int) -> None:
        """Look at a form that has this space for an argument."""
        elements = [v.ufl_element() for v in form.arguments()]
        if not any(map(is_discontinuous, own := fields(elements[argument]))):
            return
        if not any(_is_hdiv(field) for element in elements for field in fields(element)):
            # Spare the common case its factorisation: a flux comes with terms between cells.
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
    """Those of each space of a problem."""
    found = [Multipliers() for _ in spaces]
    for blocks, form in (entry for given in forms for entry in by_block(given)):
        for argument, block in enumerate(blocks[: len(form.arguments())]):
            if block < len(spaces):
                found[block].learn(form, argument)
    return [multipliers.fields for multipliers in found]
