"""Which earlier calls have left their entries in a vector, or in the vector that it is a copy of.

Conditions on adjacent facets share rows. So if they are set one at a time, each call of ``set_bc``
needs to know the earlier ones.
"""

from ..._assembly.algebra.pieces import Piece
from ..._assembly.conditions.condition import Condition
from ..._assembly.conditions.constraints import Constraints, is_on
from ..._kernels import bridge
from ..._support.parallel import anywhere
from ..state.ledger import Applied, ledger_of
from ..state.workspace import Workspace
from . import log_guess


def earlier_calls(piece: Piece, workspace: Workspace, own: Constraints) -> Applied:
    """Return the earlier calls whose entries the block still contains. Collective."""
    comm = own.V.mesh.comm
    ledger = ledger_of(piece)
    values = piece.read()
    applied = ledger.applied
    if (
        applied
        and all(is_on(own.V, c) for call in applied.calls for c in call.conditions)
        and not anywhere(comm, values[applied.rows] != applied.after)
    ):
        return applied
    memory = workspace.memory(own.V)
    is_blank = not (ledger.assembled or ledger.lifted or bridge.wraps_an_array(piece.vector))
    for number, (of_space, record) in enumerate(workspace.history):
        conditions = {c for call in record.calls for c in call.conditions}
        adds = conditions - set(own.conditions) if record.calls else ledger.lifted is None
        if of_space is not memory or not adds:
            continue
        if anywhere(comm, values[record.rows] != record.after):
            continue
        # Zeros identify nothing, so then the whole block and the matrix must agree too.
        ours = [c for c in conditions if isinstance(c, Condition)]
        is_plausible = is_blank and all(c in memory.of_last_matrix for c in ours)
        if anywhere(comm, record.after != 0) or (
            is_plausible and not anywhere(comm, piece.norm() != record.norm)
        ):
            del workspace.history[number]
            workspace.history.appendleft((memory, record))  # a loop may copy it again
            remedy = "apply all conditions to the vector itself, in one call"
            log_guess(comm, "the vector has the entries of an earlier call", remedy)
            return record._replace(lifted=ledger.lifted or record.lifted)
    return Applied.without_calls(piece, ledger.lifted)
