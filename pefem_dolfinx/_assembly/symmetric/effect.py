"""Refuse a weak condition that the forms of its system cannot hold.

The jump rule gives a condition its penalty only where a term pairs two gradients: that of a
constrained test function, and that of a trial function or a state that is constrained too.
"""

from collections.abc import Collection, Container, Iterator
from functools import partial
from itertools import product

import numpy as np
from dolfinx import fem

from ..._boundary.record import BoundaryRecord
from ..._pointwise import Program
from ..._support.arrays import place
from ..._support.parallel import collective
from ..conditions.condition import Condition, DirectionalCondition
from ..interior.prepared import PreparedForm
from ..joints.joint import Joint
from ..joints.periodic import Periodic
from .essentials import Essentials, Subject, Subjects


def check_effect(
    forms: Collection[PreparedForm],
    essentials: Essentials,
    boundary: BoundaryRecord,
    only: Container[Condition] | None = None,
) -> None:
    """Raise ``ValueError`` for such a condition, among all or ``only`` some. Collective."""
    subjects = Subjects(essentials, boundary)
    count = len(boundary.facets)
    held = {c: np.zeros((V.value_size, count), dtype=bool) for c, V in essentials.conditions}
    for form in forms:
        test = subjects.of_argument(form.spaces[0])
        for integral in (integral for integral in form.integrals if integral.volume):
            for v, subject, u in _paired_gradients(form, integral.program, subjects):
                sides = [
                    [(entry, entry.positions[c]) for entry in of.imposed if c in entry.positions]
                    for of, c in ((test, v), (subject, u))
                ]
                for (first, i), (second, j) in product(*sides):
                    both = integral.mask & first.mask & second.mask
                    held[first.condition][i] |= both
                    held[second.condition][j] |= both
    with collective(boundary.mesh.comm):
        # A multiplier, such as a pressure, need not be periodic beside a field that is.
        periodic = np.any([held[c].any(0) for c in held if isinstance(c, Periodic)], axis=0)
        for condition, components in held.items():
            is_directional = isinstance(condition, DirectionalCondition)
            is_held = components.any(0) if is_directional else components.all(0)
            if isinstance(condition, Joint):
                is_held = periodic | np.full(count, not isinstance(condition, Periodic))
            idle = subjects.weak[condition] & condition.mask & ~is_held
            if idle.any() and (only is None or condition in only):
                raise ValueError(
                    f"The condition near {place(boundary.diagnosis.where[:, idle.argmax()])} would "
                    "have no effect, or too little. On a curved or periodic face, the symmetric "
                    "form holds a condition by a term such as inner(grad(u), grad(v)), in which "
                    "both functions are constrained, and no form has one there. In an explicit "
                    "time step, pass the last solution as states=[u_old]. In a system of first "
                    "order, constrain both fields. For a projection, use pefem_dolfinx.enforce, "
                    "and for a pressure, a ds term. Otherwise solve on the mesh that was not "
                    "symmetrized."
                )


def _paired_gradients(
    form: PreparedForm, program: Program, subjects: Subjects
) -> Iterator[tuple[int, Subject, int]]:
    """Yield each test component whose gradient multiplies another, with the other's component."""
    flux = program.only(lambda key: key[0].derivative)
    if len(form.spaces) == 2:
        trial = subjects.of_argument(form.spaces[1])
        pairs = {(v.component, u.component) for v, u in flux.outputs if u.derivative}
        yield from ((v, trial, u) for v, u in pairs)
        return
    for u, components in flux.differentiated.items():
        if isinstance(u, fem.Function) and (subject := subjects.of_function(u)).imposed:
            for component in components:
                keys = flux.depending_on(partial(_is_gradient_of, u, component))
                yield from ((v, subject, component) for v in {key[0].component for key in keys})


def _is_gradient_of(
    u: fem.Function, wanted: int, terminal: object, component: int, derivative: tuple[int, ...]
) -> bool:
    return terminal is u and component == wanted and bool(derivative)
