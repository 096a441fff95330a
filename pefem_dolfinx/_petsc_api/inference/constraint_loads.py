"""The term that slip and tangential conditions add to a linear form.

These conditions add ``−∫ P (σ·n + b)·v`` to each form. A form that was compiled without
``bcs`` lacks it, so ``set_bc`` adds it. By then the user may have scaled, copied or summed vectors.
So ``set_bc`` finds the linear combination of the known forms that equals the vector, and raises an
error if there is none.
"""

import weakref
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..._assembly.conditions.constraints import Constraints
from ..._assembly.forms import terms_vector
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..state.ledger import Lifted
from ..state.memory import FreeForm
from ..state.workspace import Workspace
from . import log_guess

_EXPLAINED = 1e-11  # the relative misfit up to which a combination equals the vector
_ROUND_OFF = 1e-13
_CANCELLED = 1e4  # larger factors come from nearly equal forms, and must not loosen the test
_MOST_FORMS = 64


def missing_reactions(
    workspace: Workspace,
    rows: Constraints,
    likely: Sequence[weakref.ref[FreeForm]],
    lifted: Lifted | None,
    b: Array,
) -> Array:
    """Return the term that ``b`` lacks because its forms were assembled without the conditions.

    Collective.

    Args:
        workspace: The workspace of the boundary.
        rows: The constraints on the vector's space.
        likely: The forms that were assembled into this vector, the newest first.
        lifted: What ``apply_lifting`` has done to the vector, if anything.
        b: The owned entries of the vector.
    """
    memory = workspace.memory(rows.V)
    lacking = [
        part.mask
        & (memory.loaded_undeclared if part.condition in memory.declared else memory.loaded)
        for part in rows.directional
    ]
    if not anywhere(rows.V.mesh.comm, lacking):
        return np.zeros_like(b)
    vectors = [form for form in memory.forms() if len(form.spaces) == 1 and form.setting]
    own = [form for form in (reference() for reference in likely) if form and form in vectors]
    added = None if lifted is None else lifted.added
    for candidates in dict.fromkeys(map(tuple, (own[:1], own, vectors[:_MOST_FORMS]))):
        if (found := _explain(workspace, rows, candidates, added, b)) is not None:
            guess = "the vector is a combination of linear forms that lack their slip terms"
            log_guess(rows.V.mesh.comm, guess, "compile the forms with bcs=")
            return found
    raise ValueError(
        "A slip or tangential condition adds a term to each form with a flux or a load on its "
        "facets, and set_bc cannot tell which forms were assembled into this vector. Compile every "
        "form on this space with its conditions: pefem_dolfinx.form(f, boundary=..., bcs=bcs)."
    )


def _explain(
    workspace: Workspace,
    rows: Constraints,
    candidates: Sequence[FreeForm],
    lifted: Array | None,
    b: Array,
) -> Array | None:
    """Return the missing term if ``b`` is a combination of the candidates, or else ``None``.

    The combination may also include the candidates' reaction terms and the ``lifted`` vector.
    """
    measures = workspace.measures
    count = len(candidates)
    measures.load(f for form in candidates for f in form.functions)
    pairs = [(form, form.setting) for form in candidates if form.setting is not None]
    free = workspace.constraints(rows.V, [])
    plain = [form.extended(setting, free).vector() for form, setting in pairs]
    reactions = [
        terms_vector(rows.V, form.extended(setting, rows).reactions, measures)
        for form, setting in pairs
    ]
    extra = [] if lifted is None else [lifted]
    table = np.array([values[: len(b)] for values in (*plain, *reactions, *extra, b)])
    for values in table:
        rows.Q.remove(rows.join(values))
    broken = rows.V.mesh.comm.allreduce((~np.isfinite(table)).sum(1)) > 0
    if broken[-1]:
        return np.zeros_like(b)  # leave it to the solver to report NaN
    table[broken] = 0  # a form with NaN or infinity cannot be part of a finite vector
    if (factors := _combination(rows.V.mesh.comm, table)) is None:
        return None
    wanted = factors[:count]
    present = factors[count : 2 * count]
    return (wanted - present) @ table[count : 2 * count]


def _combination(comm: MPI.Comm, table: Array) -> Array | None:
    """Find the factors that combine the other rows of ``table`` into its last row, or ``None``.

    ``table`` has the shape ``(vectors, owned dofs)``.
    """
    # The columns of the ranks' stacked QR factors have the same inner products as the vectors.
    local = np.linalg.qr(table.T, mode="r") if table.shape[1] else table.T
    columns = np.vstack(comm.allgather(local))
    norms = np.linalg.norm(columns, axis=0)
    scale = np.where(norms[:-1] > 0, norms[:-1], 1.0)
    unit = columns[:, :-1] / scale
    wanted = columns[:, -1]
    factors = np.linalg.lstsq(unit, wanted, rcond=_ROUND_OFF / 10)[0]
    misfit = np.linalg.norm(unit @ factors - wanted)
    # Near the end of Newton's method, the vector is far smaller than its parts.
    size = norms[-1] + min(np.abs(factors).sum(), _CANCELLED * norms.max())
    return factors / scale if misfit <= _EXPLAINED * size + _ROUND_OFF * norms.max() else None
