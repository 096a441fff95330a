"""The term that slip and tangential conditions add to a linear form.

They add ``−∫ P (σ·n + b)·v`` to each form. ``assemble_vector`` does not know the conditions, so
``set_bc`` adds it. By then the user may have scaled, copied or summed vectors. So it finds the
combination of the known forms that the vector is, and refuses a vector that is none.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from .._assembly.conditions.constraints import Constraints
from .._assembly.forms import terms_vector
from .._support.arrays import Array
from .._support.parallel import anywhere
from .pieces import Ledger
from .workspace import Assembled, Workspace

_EXPLAINED = 1e-11


def missing_reactions(workspace: Workspace, rows: Constraints, ledger: Ledger, b: Array) -> Array:
    """What the owned entries ``b`` lack in the rows that the conditions leave. Collective."""
    vectors = workspace.assembled(1, rows.V)
    # A product with one of these matrices lacks the term too, and nothing can make up for that.
    bare = [entry for entry in workspace.assembled(2, rows.V) if not entry.rows.turning]
    terms = [
        t for form, setting, _ in vectors + bare for t in form.extended(setting, rows).reactions
    ]
    if not anywhere(rows.V.mesh.comm, [not term.is_empty for term in terms]):
        return np.zeros_like(b)
    own = [entry for entry in ledger.forms.newest_first() if entry.form.spaces[0] == rows.V]
    for candidates in (own[:1], own, vectors):
        if (found := _explain(workspace, rows, candidates, ledger.lifted.added, b)) is not None:
            return found
    raise ValueError(
        "A slip or tangential condition adds a term to each form with a flux or a load on its "
        "facets, and set_bc cannot tell which forms this vector holds. Write the whole right-hand "
        "side as linear forms, without matrix products, and call set_bc before their data change."
    )


def _explain(
    workspace: Workspace,
    rows: Constraints,
    candidates: Sequence[Assembled],
    lifted: Array | None,
    b: Array,
) -> Array | None:
    """The missing terms, if ``b`` is a combination of the forms and of their terms."""
    measures, count = workspace.measures, len(candidates)
    measures.fits.load(f for entry in candidates for f in entry.form.functions)
    plain = [form.extended(setting, none).vector() for form, setting, none in candidates]
    reactions = [
        terms_vector(rows.V, form.extended(setting, rows).reactions, measures)
        for form, setting, _ in candidates
    ]
    extra = [] if lifted is None else [lifted]
    table = np.array([values[: len(b)] for values in (*plain, *reactions, *extra, b)])
    for values in table:
        rows.Q.remove(values)
    if (factors := _combination(rows.V.mesh.comm, table)) is None:
        return None
    wanted, present = factors[:count], factors[count : 2 * count]
    return (wanted - present) @ table[count : 2 * count]


def _combination(comm: MPI.Comm, table: Array) -> Array | None:
    """The factors with which the other rows of ``(vectors, owned dofs)`` add up to the last."""
    # The ranks' triangular factors have the same products between columns as the whole vectors.
    local = np.linalg.qr(table.T, mode="r") if table.shape[1] else table.T
    columns = np.vstack(comm.allgather(local))
    if not np.isfinite(columns).all():
        return np.ones(len(table) - 1)  # NaN is the solver's to report
    norms = np.linalg.norm(columns, axis=0)
    scale = np.where(norms[:-1] > 0, norms[:-1], 1.0)
    unit, wanted = columns[:, :-1] / scale, columns[:, -1]
    factors = np.linalg.lstsq(unit, wanted, rcond=1e-12)[0]
    misfit = np.linalg.norm(unit @ factors - wanted)
    return factors / scale if misfit <= _EXPLAINED * norms[-1] else None
