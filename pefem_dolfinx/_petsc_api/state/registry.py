"""The workspace of each true boundary."""

from weakref import WeakKeyDictionary

from ..._boundary.record import BoundaryRecord
from ..._boundary.true_boundary import TrueBoundary
from .symmetric_workspace import SymmetricWorkspace
from .workspace import Workspace

_workspaces: WeakKeyDictionary[TrueBoundary, Workspace] = WeakKeyDictionary()


def workspace_of(boundary: TrueBoundary, record: BoundaryRecord) -> Workspace:
    """Return the workspace of a boundary, and start a new one if the mesh has moved. Collective."""
    if boundary not in _workspaces or _workspaces[boundary].assembler.is_outdated:
        kind = SymmetricWorkspace if record.is_symmetric else Workspace
        _workspaces[boundary] = kind(record)
    return _workspaces[boundary]


def workspaces() -> list[Workspace]:
    """Return the workspace of each boundary that is alive."""
    return list(_workspaces.values())
