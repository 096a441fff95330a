"""Measure how far a function is from the weak conditions that it should obey. All is collective."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from ..._extension.fields import Field, fields
from ..._extension.jets import own_polynomials
from ..._extension.points import midpoints
from ..._support import simplex
from ..._support.parallel import collective
from ..._support.reporting import warn
from .integrands import SymmetricTerms

_FAR = 3.0  # the shift of a solution's gradient is below the gradient itself, and usually far below
_ROUND_OFF = 1e-8  # a jump below this part of the values is negligible, even without a gradient


def relative_shift(all_terms: Sequence[SymmetricTerms], u: fem.Function) -> float:
    """Return the largest shift ``|j| / ρ`` of a loaded function, over its steepest slope.

    It is the largest ratio among the fields that a ``dx`` term differentiates.
    """
    comm = u.function_space.mesh.comm
    with collective(comm):
        found = [
            (_largest_shift(terms, u, field), _steepest_slope(u, field))
            for terms in all_terms
            for field in fields(u.ufl_element())
            if terms.integral.volume and any(u is state for state in terms.states)
            if terms.integral.program.differentiated.get(u, set()) & set(field.slots)
        ]
    shifts, slopes = np.max(comm.allgather(np.reshape(found, (-1, 2))), axis=0).T
    return float(np.max(shifts / np.maximum(slopes, 1e-100), initial=0.0))


def warn_of_far_states(all_terms: Sequence[SymmetricTerms]) -> None:
    """Warn of a loaded state that is far from its boundary value.

    This does not suit the iterates and predictors of a loop, which are far by design.
    """
    for u in dict.fromkeys(u for terms in all_terms for u in terms.states):
        if relative_shift(all_terms, u) > _FAR:
            warn(
                f"The Function {u.name!r} is in the states of a condition, but is far from that "
                "condition's value on a curved face, which spoils its gradient there. If it was "
                "solved for with another boundary value, pass states={function: that value}."
            )


def _largest_shift(terms: SymmetricTerms, u: fem.Function, field: Field) -> float:
    """Return the largest ``|j| / ρ`` of a field on this rank's true facets."""
    largest = 0.0
    for jumps in terms.face_jumps():
        rho = terms.lengths.faces[jumps.batch.index, None]
        for component in filter(partial(jumps.has_jump, u), field.slots):
            noise = _ROUND_OFF * np.abs(jumps.terminals(u, component, ()))
            largest = max(largest, ((np.abs(jumps.of_function(u, component)) - noise) / rho).max())
    return largest


def _steepest_slope(u: fem.Function, field: Field) -> float:
    """Return the largest first derivative of a field at the vertices of this rank's cells."""
    msh = u.function_space.mesh
    cells = np.arange(msh.topology.index_map(field.tdim).size_local)
    middle = midpoints(msh, cells)
    at_vertices = simplex.modes(simplex.vertices(field.tdim), field.degree - 1)
    slopes = own_polynomials(middle, u, field, 1) @ at_vertices if len(cells) else np.zeros(0)
    return float(np.abs(slopes).max(initial=0.0))
