"""What the free functions share on one boundary.

Nothing here refers back to its owner, since a reference cycle is collected on one rank at a time.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

from dolfinx import fem

from ..._assembly.analysis import materials
from ..._assembly.conditions.condition import AnyCondition, check_same_on_all_ranks
from ..._assembly.conditions.constraints import Constraints, is_on
from ..._assembly.forms import Setting
from ..._assembly.terms.measures import Measures
from ..._assembly.warnings.families import FamilyCheck
from ..._boundary.record import BoundaryRecord
from ..._boundary.true_boundary import TrueBoundary
from ..._extension.fields import Field
from ..._support.recent import Recent
from .memory import FreeForm, SpaceMemory

_KEPT = 16  # a script that makes new forms or conditions in each step must not fill the memory


class Workspace:
    """The quadrature, the fits and the spaces of a boundary. All that takes forms is collective."""

    def __init__(self, record: BoundaryRecord) -> None:
        self.measures = Measures(record)
        self._constraints: Recent[Constraints] = Recent(_KEPT)
        self._assembled: Recent[FreeForm] = Recent(_KEPT)  # which the user may not hold on to
        self._memories: list[SpaceMemory] = []
        self.family_check, self._warned = FamilyCheck(), False  # of an interface that was not cut

    def memories(self) -> list[SpaceMemory]:
        """Those of the spaces that are alive."""
        self._memories = [memory for memory in self._memories if memory.space() is not None]
        return self._memories

    def memory(self, V: fem.FunctionSpace) -> SpaceMemory:
        """That of one space."""
        if (found := next((m for m in self.memories() if m.space() is V), None)) is None:
            self._memories.append(found := SpaceMemory(V, len(self.measures.facets)))
        return found

    def constraints(self, V: fem.FunctionSpace, conditions: Sequence[AnyCondition]) -> Constraints:
        """Those of the conditions that are on a space. Collective."""
        last_first = dict.fromkeys(c for c in reversed(conditions) if is_on(V, c))
        on = list(reversed(last_first))
        check_same_on_all_ranks(V.mesh.comm, on)
        joined = self.joined(V)
        key = id(V), joined, *map(id, on)
        return self._constraints.get(key, lambda: Constraints(V, on, self.measures, joined))

    def joined(self, V: fem.FunctionSpace) -> tuple[Field, ...]:
        """The fields of a space that are joined across a cut."""
        return self.memory(V).roles.joined if self.measures.boundary.interface else ()

    def add(self, form: FreeForm) -> None:
        """Take note of a new form with arguments."""
        if form.prepared is not None and self.measures.boundary.interface:
            for argument, V in enumerate(form.spaces):
                self.memory(V).roles.learn(form.prepared, argument)
            if form.prepared.crosses:
                self.measures.look_across()
        self.memory(form.spaces[0]).add(form)
        if form.prepared is not None:
            self.family_check.note_form(form.prepared)
            for argument, V in enumerate(form.spaces):
                self.memory(V).learn_multipliers(form.prepared.form, argument)

    def note_assembly(self, form: FreeForm, setting: Setting, rows: Constraints) -> None:
        """Take note that a form, which is not zero, is being assembled."""
        joined = () if rows.duplicates is None else rows.duplicates.fields
        self._warned = self._warned or form.interface_check.run(self.measures.boundary, joined)
        self.measures.keep |= form.setting is not None
        form.setting = setting
        self._assembled.get(id(form), lambda: form)
        self.memory(form.spaces[0]).note_assembly(form, rows)

    def setting(self, forms: Sequence[FreeForm]) -> Setting:
        """The setting that a problem would have for forms that are assembled together."""
        spaces = _spaces(forms)
        stores = any(self.memory(V).stores for V in spaces)
        found = [self.memory(V).multipliers for V in spaces]
        return Setting.of(self.measures, spaces, forms[0].natural, stores=stores, multipliers=found)

    def find_materials(self, forms: Sequence[FreeForm], *, assembling: bool) -> None:
        """Look at the materials that bilinear forms show just now, and make them their spaces'.

        A form that is only being compiled does not overrule a matrix.
        """
        if self.measures.fits.needed(self.setting(forms).k):
            bilinear = [f.prepared.form for f in forms if f.prepared and len(f.spaces) == 2]
            if found := materials.of_problem(self.measures.boundary, bilinear):
                for memory in map(self.memory, _spaces(forms)):
                    if assembling or not memory.has_matrix:
                        memory.materials = found

    def use_materials(self, *spaces: fem.FunctionSpace) -> None:
        """Have the fits keep to the materials of the first of some spaces that has any."""
        if self.measures.fits.needed(max(V.ufl_element().embedded_superdegree for V in spaces)):
            memories = [self.memory(V) for V in spaces]
            known = next((memory.materials for memory in memories if memory.materials), None)
            self.measures.keep_to(known or materials.last_known(self.measures.boundary))
            for memory in memories:
                memory.materials = memory.materials or self.measures.fits.materials


def _spaces(forms: Sequence[FreeForm]) -> list[fem.FunctionSpace]:
    return list({id(V): V for form in forms for V in form.spaces}.values())


_workspaces: WeakKeyDictionary[TrueBoundary, Workspace] = WeakKeyDictionary()


def workspace_of(boundary: TrueBoundary, record: BoundaryRecord) -> Workspace:
    """The workspace of a boundary, which lives as long as that does. Collective."""
    if boundary not in _workspaces:
        _workspaces[boundary] = Workspace(record)
    return _workspaces[boundary]


def any_cut() -> bool:
    """Whether the free functions are at work on any mesh with a cut."""
    return any(workspace.measures.boundary.interface for workspace in list(_workspaces.values()))


def place_of(memory: SpaceMemory) -> tuple[Workspace, fem.FunctionSpace] | None:
    """The workspace and the space of a memory, if both are alive."""
    V = memory.space()
    found = (
        workspace for workspace in list(_workspaces.values()) if memory in workspace.memories()
    )
    return next(((workspace, V) for workspace in found if V is not None), None)


def find_space(
    condition: AnyCondition, likely: SpaceMemory | None
) -> tuple[Workspace, fem.FunctionSpace] | None:
    """The whole space that a condition is on, and its workspace.

    Among several boundaries it is the ``likely`` one, or the only one that has had conditions, or
    else the one that last got a form.
    """
    found = [
        (memory is likely, memory.last_used, workspace, V)
        for workspace in list(_workspaces.values())
        for memory in workspace.memories()
        if (V := memory.space()) is not None and is_on(V, condition)
    ]
    if sum(used[0] >= 0 for _, used, _, _ in found) > 1 and not any(entry[0] for entry in found):
        raise ValueError(
            "The space has had conditions on several boundaries, and set_bc cannot tell which this "
            "vector is for. Call apply_lifting on it first, or give each boundary a V.clone()."
        )
    return max(found, key=lambda entry: entry[:2])[2:] if found else None
