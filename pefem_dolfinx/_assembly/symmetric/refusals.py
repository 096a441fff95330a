"""Refuse, by name, what the symmetric form cannot do. All functions are collective."""

from collections.abc import Sequence

from ..._extension.fields import Field, PiolaField, field_of, fields
from ..._pointwise import Program
from ..._support.parallel import anywhere, collective
from ..families.choice import is_discontinuous
from ..interior.prepared import PreparedForm
from .essentials import Subjects
from .integrands import SymmetricTerms

_OTHER_FORM = "solve on the mesh that was not symmetrized."


def check_form(form: PreparedForm, natural: str, k: int) -> None:
    """Refuse the elements, rules and terms that the symmetric form of degree ``k`` lacks."""
    if natural != "conservative":
        raise ValueError(
            f"The symmetric form has no natural={natural!r}, since it integrates over the "
            f"true domain. Leave that argument out, or {_OTHER_FORM}"
        )
    for field in (field for V in form.spaces for field in fields(V.ufl_element())):
        if isinstance(field, PiolaField):
            name = "H(curl)" if field.covariant else "H(div)"
            _refuse(f"{name} elements", "Use Lagrange elements, or")
    if any(is_discontinuous(field) for field in _tested_with_flux(form)):
        _refuse("DG methods", "Use DG elements only for a multiplier, such as a pressure, or")
    for integral in form.integrals:
        has_flux = any(key[0].derivative for key in integral.program.outputs)
        sampling = integral.sampling
        if sampling is not None and sampling.stored:
            _refuse("quadrature elements", "Interpolate such data into a DG space, or")
        if sampling is not None and sampling.degree < k - 1 and (has_flux or not sampling.nodal):
            remedy = f"Use a quadrature degree of at least {2 * k - 2}, or"
            _refuse("reduced integration", remedy)
        on_moved = integral.mask & form.boundary.eta.moved
        if has_flux and not integral.volume and anywhere(form.boundary.mesh.comm, on_moved):
            remedy = "In place of Nitsche's terms use dirichletbc or slipbc, or"
            _refuse("derivatives of the test function in ds terms", remedy)


def _tested_with_flux(form: PreparedForm) -> set[Field]:
    """Return the test fields that a ``dx`` term differentiates or that a ``dS`` term has."""
    element = form.spaces[0].ufl_element()
    tests = [key[0] for i in form.integrals if i.volume for key in i.program.outputs]
    tests = [jet for jet in tests if jet.derivative]
    for integral in form.form.integrals_by_type("interior_facet") if not form.within_cells else ():
        tests += [key[0] for key in Program.of_integrand(integral.integrand(), "+").outputs]
    return {field_of(element, jet.component) for jet in tests}


def _refuse(what: str, remedy: str) -> None:
    raise NotImplementedError(f"The symmetric form does not support {what}. {remedy} {_OTHER_FORM}")


def check_undeclared(
    form: PreparedForm, all_terms: Sequence[SymmetricTerms], subjects: Subjects
) -> None:
    """Refuse a flux with the gradient of a function that may or may not obey a weak condition."""
    with collective(form.boundary.mesh.comm):
        for terms in (terms for terms in all_terms if terms.integral.volume):
            flux = terms.integral.program.only(lambda key: key[0].derivative)
            for u, components in flux.differentiated.items():
                for entry in terms.subjects[id(u)].undeclared if id(u) in terms.subjects else ():
                    covered = terms.integral.mask & subjects.weak[entry.condition]
                    if covered.any() and components & set(entry.positions):
                        raise ValueError(
                            f"The gradient of the Function {u.name!r} is in a flux, and its space "
                            "has a condition on a curved or periodic face. The symmetric form "
                            "must know whether the function obeys that condition. If it does, as "
                            "an earlier time step or solution does, create the condition with "
                            "states=[function], or with states={function: its own value}. If the "
                            "function is mere data, create it in V.clone()."
                        )
