"""Which fields of a space the free functions *join*: keep continuous across a cut.

A problem class sees all its forms, and joins the fields that they differentiate. With the free
functions, a mass matrix may be assembled before the form that goes with it is compiled. So a field
is joined unless the forms so far show it to be a Lagrange multiplier. The field's first assembly
makes that choice final.
"""

from collections.abc import Iterable

from dolfinx import fem

from ..._assembly.algebra.duplicated_dofs import continuous_fields
from ..._assembly.analysis.fluxes import differentiated, multipliers
from ..._assembly.interior.prepared import PreparedForm
from ..._extension.fields import Field, field_of
from ..._support.reporting import warn


class Roles:
    """Which fields of one space the forms so far differentiate, and which are multipliers."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._continuous = continuous_fields(V)
        self._differentiated: set[Field] = set()
        self._multipliers: set[Field] = set()
        self._settled: dict[Field, bool] = {}

    @property
    def joined(self) -> tuple[Field, ...]:
        """The fields that get continuity constraints."""
        broken = self._multipliers - self._differentiated
        return tuple(f for f in self._continuous if self._settled.get(f, f not in broken))

    def learn(self, form: PreparedForm, argument: int) -> None:
        """Update the roles from a new form, whose argument number ``argument`` is in this space."""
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
        tested: Iterable[Field] = self._continuous
        if len(form.spaces) == 1 and form.within_cells:
            keys = (key for integral in form.integrals for key in integral.program.outputs)
            tested = {field_of(form.spaces[0].ufl_element(), key[0].component) for key in keys}
        joined = self.joined
        self._settled |= {field: field in joined for field in tested if field in self._continuous}
