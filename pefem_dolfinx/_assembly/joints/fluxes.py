"""The flux through the links, which a reaction beside them must not count."""

from collections.abc import Sequence

import numpy as np

from ..._extension.fields import PiolaField
from ..._support.arrays import Array
from ..analysis.integrals import Integral
from ..conditions.constraints import Constraints
from ..forms import Setting, terms_vector
from ..terms import natural
from ..terms.measures import Place


def through_links(integrals: Sequence[Integral], rows: Constraints, setting: Setting) -> Array:
    """Return ``∫ (σ·n + b) φ`` over the linked facets, for each dof. Collective.

    It is the mean of what the two sides give, so that it cancels between them exactly.
    """
    dofs = rows.dofs
    moments = []
    for link in rows.links:
        values = np.zeros(link.sides.at.shape)
        for sign in () if isinstance(link.field, PiolaField) else (1, -1):
            mask = link.pairing.signs == sign
            terms = [
                natural.traction(
                    i, i.tested_with(link.field.slots), i.mask & mask, Place.SURFACE, setting.k
                )
                for i in integrals
            ]
            mine = mask[link.pairing.index]
            count = np.maximum(dofs.sum([(link.sides.at[mine], 1.0)]), 1)
            shares = terms_vector(rows.V, terms, setting.measures) / count  # of each facet at a dof
            values = values + shares[link.sides.at] * mine[:, None, None] / 2
        moments.append(values if link.normals is None else values * link.normals)
    return np.zeros(dofs.size) if rows.Q.linked is None else rows.Q.linked.spread(moments)
