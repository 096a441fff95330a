"""The spaces of a problem, from its bilinear form, and the conditions that belong to each."""

from collections.abc import Sequence

import ufl
from dolfinx import fem, mesh

from .._assembly.analysis.blocks import Bilinear, as_table, check_rank, is_zero, nonzero
from .._assembly.analysis.integrals import check_functions
from .._assembly.conditions.condition import AnyCondition, Condition
from .._assembly.conditions.constraints import is_on


def unknown_spaces(a: Bilinear, msh: mesh.Mesh) -> list[fem.FunctionSpace]:
    """The trial space of each block column."""
    table = as_table(a)
    spaces = []
    if len(table) != len(table[0]):
        raise ValueError("A block form must be a square list of lists. Use None for a zero block.")
    for j, column in enumerate(zip(*table, strict=True)):
        form = next((form for form in column if not is_zero(form)), None)
        if form is None:
            raise ValueError(f"The bilinear form is zero for unknown {j}, so nothing decides it.")
        arguments = check_rank(form, 2).arguments()
        check_functions(arguments, msh)
        spaces.append(arguments[1].ufl_function_space())
    for j, (V, tested) in enumerate(zip(spaces, _test_spaces(a), strict=True)):
        if V.component():  # the unknown is w.sub(i), whose dofs lie among others
            if tested is None or tested.component():
                raise ValueError(
                    "The form is on a subspace W.sub(i), which has no numbering of its own. Take "
                    "the test and trial functions from W.sub(i).collapse()[0]."
                )
            spaces[j] = tested
    return spaces


def _test_spaces(a: Bilinear) -> list[fem.FunctionSpace | None]:
    """The test space of each block row that is not zero."""
    arguments = [forms[0].arguments() if forms else () for forms in map(nonzero, as_table(a))]
    return [found[0].ufl_function_space() if found else None for found in arguments]


def sort_conditions(
    conditions: Sequence[AnyCondition], spaces: Sequence[fem.FunctionSpace], a: Bilinear
) -> list[list[AnyCondition]]:
    """The conditions on each space."""
    by_space: list[list[AnyCondition]] = [[] for _ in spaces]
    for condition in conditions:
        blocks = [i for i, V in enumerate(spaces) if is_on(V, condition)]
        if not blocks and isinstance(condition, Condition):  # on facets, so a test space will do
            blocks = [
                i
                for i, (V, W) in enumerate(zip(spaces, _test_spaces(a), strict=True))
                if W is not None and W.ufl_element() == V.ufl_element() and is_on(W, condition)
            ]
        if not blocks:
            raise ValueError(
                "A condition is on a space that is not the problem's. Make it with the space "
                "of the unknown, or with a subspace W.sub(i) that is not collapsed."
            )
        for i in blocks:
            by_space[i].append(condition)
    return by_space


def on_spaces(form: ufl.Form, spaces: Sequence[fem.FunctionSpace]) -> ufl.Form:
    """The form with arguments in these spaces. A collapsed one has the element, but other dofs."""
    changes = {
        argument: ufl.Argument(V, argument.number(), argument.part())
        for argument, V in zip(form.arguments(), spaces, strict=True)
        if argument.ufl_function_space() != V
    }
    return ufl.replace(form, changes) if changes else form
