"""The flux or force on constrained facets, in the symmetric form.

Where a condition is weak, the flux is what the face's terms give for a constant test function.
Where it is strong, the flux comes from the residual, as in the default form. Together they balance
the loads to round-off. So do their moments, since a rotation is a test function too.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..._pointwise import Jet
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..conditions.constraints import Constraints
from ..forms import ExtendedForm, Setting, terms_vector
from ..reactions import requested, shared_remainder, weighted_sums
from ..terms import natural
from ..terms.measures import Place
from .form import SymmetricForm


def totals(
    forms: Sequence[ExtendedForm],
    setting: Setting,
    rows: Constraints,
    components: Sequence[int],
    given: Array,
    about: Array | None,
) -> Array:
    """Compute ``∫ σ·n`` or its moments over some facets, as ``reactions.totals`` does."""
    measures = setting.measures
    comm = rows.V.mesh.comm
    forms = cast(Sequence[SymmetricForm], forms)
    measures.load(f for form in forms for f in form.prepared.functions)
    residual = sum((form.vector() for form in forms), np.zeros(rows.dofs.size))
    integrals = [integral for form in forms for integral in form.integrals]
    with_jumps = np.any([form.subjects.with_jumps for form in forms], axis=0)
    result = []
    for component in components:
        mask = requested(rows, component, given)
        strong = rows.dolfinx_bcs.constrained[component]
        plain = strong & ~with_jumps
        direct = []
        wanted = []
        for integral in integrals:
            program = integral.tested_with([component])
            on = integral.mask & plain
            direct.append(natural.traction(integral, program, on, Place.SURFACE, setting.k))
            if integral.volume:
                wanted.append(
                    natural.traction(integral, program, on & mask, Place.SURFACE, setting.k)
                )
        values = terms_vector(rows.V, wanted, measures)
        values *= rows.dofs.sum([(rows.dofs.on(component, mask), 1.0)]) > 0
        remainder = residual - terms_vector(rows.V, direct, measures)
        values += shared_remainder(rows, component, remainder, strong, mask)
        with collective(comm):
            weak = _on_weak_faces(forms, component, mask & ~plain, about)
        sums = weighted_sums(rows, component, values, mask, about, measures.facets.xi)
        result.append(sums - weak)
    return comm.allreduce(np.array(result))


def _on_weak_faces(
    forms: Sequence[SymmetricForm], component: int, mask: Array, about: Array | None
) -> Array:
    """Integrate the factor of one test component on some true facets, times 1 or ``x − about``."""
    one = (Jet(0, component, ()),)
    result = np.zeros(1 if about is None else len(about))
    for terms in (terms for form in forms for terms in form.terms):
        for jumps in terms.face_jumps():
            if (wanted := mask[jumps.batch.index]).any():
                term = terms.on_face(jumps)
                forces = (term.values.get(one, 0.0) * term.weight)[wanted]
                arms = 1.0 if about is None else term.points.x[:, wanted] - about[:, None, None]
                result = result + (arms * forces[None]).sum((1, 2))
    return result
