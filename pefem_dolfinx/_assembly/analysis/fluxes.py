"""Which fields the forms differentiate. The others can jump across an interface."""

from collections.abc import Sequence

import ufl
from dolfinx import fem

from ..._extension.fields import Field, field_of
from ..._pointwise import Program
from ..algebra.duplicated_dofs import continuous_fields
from .blocks import Bilinear, Linear, by_block


def joined_fields(
    spaces: Sequence[fem.FunctionSpace], *forms: Linear | Bilinear
) -> list[tuple[Field, ...]]:
    """For each space of a problem, the fields that its forms need to be continuous."""
    broken = [set(continuous_fields(V)) for V in spaces]
    for blocks, form in (entry for given in forms for entry in by_block(given)):
        # Factorising is slow for a large Jacobian, and the residual has most often told all.
        if any(broken[i] for i in blocks if i < len(spaces)):
            programs = [Program.of_integrand(i.integrand()) for i in form.integrals_by_type("cell")]
            for i, found in zip(blocks, differentiated(form, programs), strict=False):
                if i < len(spaces):
                    broken[i] -= found | _carried(spaces[i], programs)
    pairs = zip(spaces, broken, strict=True)
    return [tuple(f for f in continuous_fields(V) if f not in free) for V, free in pairs]


def differentiated(form: ufl.Form, programs: Sequence[Program]) -> list[set[Field]]:
    """The fields of each argument whose derivatives some ``dx`` integrands of a form hold."""
    jets = {jet for program in programs for key in program.outputs for jet in key}
    return [
        {field_of(v.ufl_element(), j.component) for j in jets if j.derivative and j.number == n}
        for n, v in enumerate(form.arguments())
    ]


def multipliers(form: ufl.Form, programs: Sequence[Program]) -> list[set[Field]]:
    """Those that multiply a derivative of the other argument, as a pressure does ``div v``."""
    keys = [key for program in programs for key in program.outputs if len(key) == 2]
    return [
        {field_of(v.ufl_element(), key[n].component) for key in keys if key[1 - n].derivative}
        for n, v in enumerate(form.arguments())
    ]


def _carried(V: fem.FunctionSpace, programs: Sequence[Program]) -> set[Field]:
    """The fields of known functions on a space that are differentiated, as in an explicit step."""
    return {
        field_of(V.ufl_element(), component)
        for program in programs
        for u, components in program.differentiated.items()
        if isinstance(u, fem.Function) and u.function_space == V
        for component in components
    }
