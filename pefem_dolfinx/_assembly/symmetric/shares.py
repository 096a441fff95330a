"""How the two sides of an interface share its jump.

With equal shares, the penalty of a stiff material would force the polynomials of a much softer one
to agree with its own at every point of a curved facet, which costs accuracy. There the soft side
takes the whole jump. Any shares are consistent, as long as all forms of a system use the same.
"""

from collections.abc import Iterable

import numpy as np

from ..._boundary.interfaces.interface import Interface
from ..._extension.points import midpoints
from ..._pointwise import Key
from ..._support.parallel import anywhere
from ..analysis.character import coefficients
from ..interior.prepared import PreparedForm
from .essentials import JoinedField

_CONTRAST = 31.6  # not a round number, so that round-off does not decide for a usual contrast


def choose_shares(joined: JoinedField, forms: Iterable[PreparedForm], interface: Interface) -> bool:
    """Choose a field's shares from its diffusion coefficient in some forms. Collective.

    Returns:
        Whether the shares have changed.
    """
    facets = interface.facets
    points = midpoints(facets.mesh, facets.cells[interface.index])

    def is_diffusion(key: Key) -> bool:
        v, u = key
        return v.component in joined.field.slots and v[1:] == u[1:] and len(v.derivative) == 1

    own = np.zeros(len(interface.index))
    for form in forms:
        if list(form.spaces) == [joined.V] * 2:
            own += sum(map(np.abs, coefficients(form, points, is_diffusion).values()))
    other = interface.across(own)
    shares = np.full(len(facets), 0.5)
    shares[interface.index] += 0.5 * (other > _CONTRAST * own) - 0.5 * (own > _CONTRAST * other)
    before = joined.shares.of.get(joined.field, 0.5)
    if has_changed := anywhere(facets.mesh.comm, shares != before):
        joined.shares.of[joined.field] = shares
    return has_changed
