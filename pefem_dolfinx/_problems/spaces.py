"""The spaces of a problem, from its bilinear form, and the conditions that belong to each."""

from collections.abc import Sequence

import ufl
from dolfinx import fem, mesh

from .._assembly.analysis.blocks import Bilinear, as_table, check_rank, is_zero, nonzero
from .._assembly.analysis.integrals import check_functions
from .._assembly.conditions.condition import AnyCondition, Condition
from .._assembly.conditions.constraints import is_on


def unknown_spaces(a: Bilinear, msh: mesh.Mesh) -> list[fem.FunctionSpace]:
    """Return the space of each unknown, which is the trial space of its block column."""
    table = as_table(a)
    spaces = []
    if len(table) != len(table[0]):
        raise ValueError("A block form must be a square list of lists. Use None for a zero block.")
    for j, column in enumerate(zip(*table, strict=True)):
        form = next((form for form in column if not is_zero(form)), None)
        if form is None:
            raise ValueError(
                f"The bilinear form is zero for unknown {j}, so no equation determines it. Add a "
                "term with its trial function, or remove that unknown."
            )
        arguments = check_rank(form, 2).arguments()
        check_functions(arguments, msh)
        spaces.append(arguments[1].ufl_function_space())
    for j, (V, tested) in enumerate(zip(spaces, _test_spaces(a), strict=True)):
        if V.component():  # the unknown is w.sub(i), whose dofs are mixed with other fields' dofs
            if tested is None or tested.component():
                raise ValueError(
                    "The form is on a subspace W.sub(i), which has no dof numbering of its own. "
                    "Take the test and trial functions from W.sub(i).collapse()[0]."
                )
            spaces[j] = tested
    return spaces


def _test_spaces(a: Bilinear) -> list[fem.FunctionSpace | None]:
    """Return the test space of each block row, or ``None`` for a row that is zero."""
    arguments = [forms[0].arguments() if forms else () for forms in map(nonzero, as_table(a))]
    return [found[0].ufl_function_space() if found else None for found in arguments]


def sort_conditions(
    conditions: Sequence[AnyCondition], spaces: Sequence[fem.FunctionSpace], a: Bilinear
) -> list[list[AnyCondition]]:
    """Return the list of conditions on each space, and refuse a condition on none of them."""
    by_space: list[list[AnyCondition]] = [[] for _ in spaces]
    for condition in conditions:
        blocks = [i for i, V in enumerate(spaces) if is_on(V, condition)]
        # This package's conditions refer to facets, not dofs, so they may be on the test space.
        if not blocks and isinstance(condition, Condition):
            blocks = [
                i
                for i, (V, W) in enumerate(zip(spaces, _test_spaces(a), strict=True))
                if W is not None and W.ufl_element() == V.ufl_element() and is_on(W, condition)
            ]
        if not blocks:
            raise ValueError(
                "A condition is on a space that is not the problem's. Create the condition with "
                "the space of the unknown, or with a subspace W.sub(i) that is not collapsed."
            )
        for i in blocks:
            by_space[i].append(condition)
    return by_space


def on_spaces(form: ufl.Form, spaces: Sequence[fem.FunctionSpace]) -> ufl.Form:
    """Return the form with its arguments moved to ``spaces``.

    A collapsed space has the same element as the problem's space, but numbers its dofs differently.
    """
    changes = {
        argument: ufl.Argument(V, argument.number(), argument.part())
        for argument, V in zip(form.arguments(), spaces, strict=True)
        if argument.ufl_function_space() != V
    }
    return ufl.replace(form, changes) if changes else form
