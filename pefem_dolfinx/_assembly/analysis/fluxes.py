"""Find the fields that the forms differentiate. Other fields may jump across an interface."""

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
    """Return, for each space of a problem, the fields that must be continuous across a cut."""
    may_jump = [set(continuous_fields(V)) for V in spaces]
    for blocks, form in (entry for given in forms for entry in by_block(given)):
        # Factorising a large Jacobian is slow, and the residual has usually settled all fields
        # already.
        if any(may_jump[i] for i in blocks if i < len(spaces)):
            programs = [Program.of_integrand(i.integrand()) for i in form.integrals_by_type("cell")]
            for i, found in zip(blocks, differentiated(form, programs), strict=False):
                if i < len(spaces):
                    may_jump[i] -= found | _differentiated_coefficients(spaces[i], programs)
    pairs = zip(spaces, may_jump, strict=True)
    return [tuple(f for f in continuous_fields(V) if f not in free) for V, free in pairs]


def multiplier_fields(spaces: Sequence[fem.FunctionSpace], a: Bilinear) -> list[set[Field]]:
    """Return, for each space, the fields that multiply a derivative and have none themselves."""
    found: list[set[Field]] = [set() for _ in spaces]
    with_flux: list[set[Field]] = [set() for _ in spaces]
    for blocks, form in by_block(a):
        programs = [Program.of_integrand(i.integrand()) for i in form.integrals_by_type("cell")]
        both = multipliers(form, programs), differentiated(form, programs)
        for i, multiplying, varying in zip(blocks, *both, strict=True):
            found[i] |= multiplying
            with_flux[i] |= varying
    return [some - others for some, others in zip(found, with_flux, strict=True)]


def differentiated(form: ufl.Form, programs: Sequence[Program]) -> list[set[Field]]:
    """Return, for each argument of a form, the fields that the ``programs`` differentiate.

    The programs are those of the form's ``dx`` integrands.
    """
    jets = {jet for program in programs for key in program.outputs for jet in key}
    return [
        {field_of(v.ufl_element(), j.component) for j in jets if j.derivative and j.number == n}
        for n, v in enumerate(form.arguments())
    ]


def multipliers(form: ufl.Form, programs: Sequence[Program]) -> list[set[Field]]:
    """Return, for each argument, the fields that multiply a derivative of the other argument.

    An example is the pressure in ``p div v``.
    """
    keys = [key for program in programs for key in program.outputs if len(key) == 2]
    return [
        {field_of(v.ufl_element(), key[n].component) for key in keys if key[1 - n].derivative}
        for n, v in enumerate(form.arguments())
    ]


def _differentiated_coefficients(V: fem.FunctionSpace, programs: Sequence[Program]) -> set[Field]:
    """Return the differentiated fields of known functions in ``V``, as in an explicit step."""
    return {
        field_of(V.ufl_element(), component)
        for program in programs
        for u, components in program.differentiated.items()
        if isinstance(u, fem.Function) and u.function_space == V
        for component in components
    }
