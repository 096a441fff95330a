"""The roles of a space's fields, for forms that are compiled one at a time.

A problem sees all its forms at once. With the free functions, a mass matrix may be assembled before
the form that goes with it is compiled. So a field is *joined* (kept continuous across a cut) unless
the forms so far show it to be a Lagrange multiplier. Its first assembly makes that choice final.
"""

from collections.abc import Iterable

import ufl
from dolfinx import fem

from .._extension.fields import Field, field_of
from .._support.reporting import warn
from .algebra.duplicated_dofs import continuous_fields
from .analysis.fluxes import differentiated, multipliers
from .analysis.sampling import uses_quadrature_elements
from .families.multipliers import Multipliers
from .interior.prepared import PreparedForm


class Roles:
    """What the forms so far show about the fields of one space.

    Attributes:
        dg_multipliers: The DG fields that get no sliver terms.
        has_quadrature_elements: Whether a form has had a coefficient with a quadrature element.
        is_settled: Whether a form with this test space has been assembled.
    """

    def __init__(self, V: fem.FunctionSpace, is_cut: bool) -> None:
        self.dg_multipliers: frozenset[Field] = frozenset()
        self.has_quadrature_elements = self.is_settled = False
        self._dg = Multipliers()
        self._is_cut = is_cut
        self._continuous = continuous_fields(V) if is_cut else ()
        self._differentiated: set[Field] = set()
        self._multipliers: set[Field] = set()
        self._settled: dict[Field, bool] = {}

    @property
    def multipliers(self) -> frozenset[Field]:
        """The fields that multiply a derivative, and are not differentiated themselves."""
        return frozenset(self._multipliers - self._differentiated)

    @property
    def joined(self) -> tuple[Field, ...]:
        """The fields that get continuity constraints."""
        broken = self.multipliers
        return tuple(f for f in self._continuous if self._settled.get(f, f not in broken))

    def learn(self, form: PreparedForm, argument: int) -> None:
        """Update the roles from a new form, whose argument number ``argument`` is in this space."""
        self._learn_joined(form, argument)
        self._learn_dg(form.form, argument)
        self.has_quadrature_elements |= argument == 0 and uses_quadrature_elements(form.form)

    def _learn_dg(self, form: ufl.Form, argument: int) -> None:
        before = self._dg.fields
        self._dg.learn(form, argument)
        if not self.is_settled:
            self.dg_multipliers = self._dg.fields
        elif before == self.dg_multipliers != self._dg.fields:
            warn(
                "The form gives a DG space another role than the forms that were assembled on it. "
                "The multiplier of an H(div) field is conservative on each straight cell, and a DG "
                "field with its own flux is conservative on the true domain. The earlier role "
                "stays, so this form loses its conservation. Compile all forms before the first "
                "assembly, and give each field its own space with V.clone()."
            )

    def _learn_joined(self, form: PreparedForm, argument: int) -> None:
        programs = [integral.program for integral in form.integrals if integral.volume]
        with_flux = differentiated(form.form, programs)[argument]
        if any(self._settled.get(field) is False for field in with_flux):
            raise ValueError(
                "The form differentiates a field that earlier forms had as a multiplier, such as a "
                "pressure. Those forms were assembled with a jump in that field at the interface, "
                "but this form needs it to be continuous. Give this form its own space, V.clone(), "
                "or compile all forms before the first assembly."
            )
        self._differentiated |= with_flux
        new = multipliers(form.form, programs)[argument] - self._differentiated - self._multipliers
        self._multipliers |= new
        if any(self._settled.get(field) for field in new):
            warn(
                "The form has a multiplier, such as a pressure, but earlier forms were assembled "
                "with that field continuous. So it cannot jump at the interface, which may cost "
                "accuracy. Compile all forms before the first assembly."
            )

    def settle(self, form: PreparedForm) -> None:
        """Make the roles final for the test fields of a form that is being assembled."""
        self.is_settled = True
        tested: Iterable[Field] = self._continuous
        if self._is_cut and len(form.spaces) == 1 and form.within_cells:
            keys = (key for integral in form.integrals for key in integral.program.outputs)
            tested = {field_of(form.spaces[0].ufl_element(), key[0].component) for key in keys}
        joined = self.joined
        self._settled |= {field: field in joined for field in tested if field in self._continuous}
