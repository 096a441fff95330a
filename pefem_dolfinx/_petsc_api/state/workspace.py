"""The state that the free functions share for one true boundary.

Nothing here refers back to its owner, because the ranks would collect a reference cycle at
different times.
"""

from collections.abc import Mapping, Sequence
from weakref import WeakKeyDictionary

from dolfinx import fem

from ..._assembly.algebra.layout import Layout, MatrixLayout
from ..._assembly.analysis import materials
from ..._assembly.assembler import MatrixForms, SystemAssembler
from ..._assembly.conditions.condition import AnyCondition, check_same_on_all_ranks
from ..._assembly.conditions.constraints import Constraints, is_on
from ..._assembly.forms import Setting
from ..._assembly.system import System
from ..._boundary.record import BoundaryRecord
from ..._boundary.true_boundary import TrueBoundary
from ..._support.arrays import Array
from ..._support.recent import Recent
from .memory import FreeForm, SpaceMemory

_KEPT = 16  # a script that makes new forms or conditions in each step must not fill the memory


class Workspace:
    """The quadrature, the patch fits and the memory of each space, for one true boundary.

    All methods that take forms are collective.
    """

    def __init__(self, record: BoundaryRecord) -> None:
        self.assembler = SystemAssembler(record)
        self.measures = self.assembler.measures
        self._constraints: Recent[Constraints] = Recent(_KEPT)
        # Keep recently assembled forms alive for set_bc, even if the user drops them.
        self._assembled: Recent[FreeForm] = Recent(_KEPT)
        self._memories: list[SpaceMemory] = []

    def memories(self) -> list[SpaceMemory]:
        """Return the memories of the spaces that are still alive."""
        self._memories = [memory for memory in self._memories if memory.space() is not None]
        return self._memories

    def memory(self, V: fem.FunctionSpace) -> SpaceMemory:
        """Return the memory of the space ``V``, and create it if there is none."""
        if (found := next((m for m in self.memories() if m.space() is V), None)) is None:
            self._memories.append(found := SpaceMemory(V, self.measures.boundary))
        return found

    def constraints(self, V: fem.FunctionSpace, conditions: Sequence[AnyCondition]) -> Constraints:
        """Return the constraints on ``V``, ignoring conditions on other spaces. Collective."""
        last_first = dict.fromkeys(c for c in reversed(conditions) if is_on(V, c))
        on = list(reversed(last_first))
        check_same_on_all_ranks(V.mesh.comm, on)
        joined = self.memory(V).roles.joined
        key = id(V), joined, *map(id, on)
        return self._constraints.get(key, lambda: Constraints(V, on, self.measures, joined))

    def system(self, layout: Layout, conditions: Sequence[AnyCondition]) -> System:
        """Return the spaces of a layout, each with its conditions. Collective."""
        return System(layout, [self.constraints(V, conditions) for V in layout.spaces])

    def matrix_forms(
        self,
        forms: Mapping[tuple[int, int], FreeForm],
        layout: MatrixLayout,
        conditions: Sequence[AnyCondition],
    ) -> MatrixForms:
        """Return the blocks of a matrix with their boundary terms, as the assembler takes them."""
        given = list(forms.values())
        system = self.system(layout.rows, conditions)
        setting = self.setting(given)
        extended = {
            (i, j): form.extended(setting, system.rows[i])
            for (i, j), form in forms.items()
            if form.prepared is not None
        }
        scales = [self.memory(V).scales for V in system.spaces]
        return MatrixForms(system, layout, extended, setting, given[0].checks, scales)

    def row_sizes(self, form: FreeForm, rows: Constraints) -> Array:
        """Compute the magnitudes that a square form's constrained rows would have."""
        extended = form.extended(self.setting([form]), rows) if form.prepared else None
        return self.assembler.row_sizes(extended, rows)

    def add(self, form: FreeForm) -> None:
        """Record a new linear or bilinear form."""
        if form.prepared is not None:
            for argument, V in enumerate(form.spaces):
                self.memory(V).roles.learn(form.prepared, argument)
            self.assembler.family_check.note_form(form.prepared)
            if form.prepared.crosses:
                self.measures.enable_twin_cells()
        self.memory(form.spaces[0]).add(form)

    def note_assembly(self, form: FreeForm, setting: Setting, rows: Constraints) -> None:
        """Record that a nonzero form is being assembled."""
        joined = () if rows.duplicates is None else rows.duplicates.fields
        self.assembler.check_interfaces(form.interface_check, joined)
        form.setting = setting
        self._assembled.get(id(form), lambda: form)
        self.memory(form.spaces[0]).note_assembly(form, rows)

    def setting(self, forms: Sequence[FreeForm]) -> Setting:
        """Return the setting that a problem class would use to assemble these forms together."""
        spaces = _spaces(forms)
        roles = [self.memory(V).roles for V in spaces]
        return Setting.of(
            self.measures,
            spaces,
            forms[0].natural,
            has_quadrature_elements=any(of_V.has_quadrature_elements for of_V in roles),
            multipliers=[of_V.dg_multipliers for of_V in roles],
        )

    def find_materials(self, forms: Sequence[FreeForm], *, assembling: bool) -> None:
        """Find the materials from the bilinear forms' current data, and store them for each space.

        A form that is only being compiled does not replace the materials of an assembled matrix.
        """
        if not self.measures.fits.needed(self.setting(forms).k):
            return
        boundary = self.measures.boundary
        bilinear = [f.prepared.form for f in forms if f.prepared and len(f.spaces) == 2]
        found = materials.of_forms(boundary, bilinear)
        carried = materials.carried_by(
            boundary, (u for f in forms for u in f.functions), data=False
        )
        for memory in map(self.memory, _spaces(forms)):
            if found and (assembling or not memory.has_matrix):
                memory.materials = found
            elif carried is not materials.by_tags(boundary):
                memory.materials = memory.materials or carried

    def use_materials(self, *spaces: fem.FunctionSpace) -> None:
        """Restrict the patch fits to the materials of the first of these spaces that has any."""
        if self.measures.fits.needed(max(V.ufl_element().embedded_superdegree for V in spaces)):
            boundary = self.measures.boundary
            memories = [self.memory(V) for V in spaces]
            known = (memory.materials for memory in memories if memory.materials)
            used = next(known, None) or materials.by_tags(boundary)
            self.measures.set_materials(used)
            for V, memory in zip(spaces, memories, strict=True):
                memory.materials = memory.materials or used
                materials.give_to_space(boundary, memory.materials, V)


def _spaces(forms: Sequence[FreeForm]) -> list[fem.FunctionSpace]:
    return list({id(V): V for form in forms for V in form.spaces}.values())


_workspaces: WeakKeyDictionary[TrueBoundary, Workspace] = WeakKeyDictionary()


def workspace_of(boundary: TrueBoundary, record: BoundaryRecord) -> Workspace:
    """Return the workspace of a boundary, and start a new one if the mesh has moved. Collective."""
    if boundary not in _workspaces or _workspaces[boundary].assembler.is_outdated:
        _workspaces[boundary] = Workspace(record)
    return _workspaces[boundary]


def any_cut() -> bool:
    """Return whether the free functions are in use on any mesh that is cut along interfaces."""
    return any(workspace.measures.boundary.interface for workspace in list(_workspaces.values()))


def place_of(memory: SpaceMemory) -> tuple[Workspace, fem.FunctionSpace] | None:
    """Return the workspace and the space that a memory belongs to, or ``None`` if one is gone."""
    V = memory.space()
    found = (
        workspace for workspace in list(_workspaces.values()) if memory in workspace.memories()
    )
    return next(((workspace, V) for workspace in found if V is not None), None)


def find_space(
    condition: AnyCondition, likely: SpaceMemory | None
) -> tuple[Workspace, fem.FunctionSpace] | None:
    """Return the workspace and the whole space that a condition is on, or ``None``.

    If that space is used with several boundaries, prefer the one with the ``likely`` memory, then
    the only one that has had conditions, and then the one that most recently got a form.
    """
    found = [
        (memory is likely, memory.scales.is_used, memory.last_form, workspace, V)
        for workspace in list(_workspaces.values())
        for memory in workspace.memories()
        if (V := memory.space()) is not None and is_on(V, condition)
    ]
    if sum(entry[1] for entry in found) > 1 and not any(entry[0] for entry in found):
        raise ValueError(
            "The space has had conditions on several boundaries, and set_bc cannot tell which this "
            "vector is for. Call apply_lifting on the vector first, or give each boundary its own "
            "space with V.clone()."
        )
    return max(found, key=lambda entry: entry[:3])[3:] if found else None
