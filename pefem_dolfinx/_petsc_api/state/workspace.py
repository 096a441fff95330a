"""The state that the free functions share for one true boundary.

Nothing here refers back to its owner, because the ranks would collect a reference cycle at
different times.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from ..._assembly.algebra.layout import Layout, MatrixLayout
from ..._assembly.analysis import materials
from ..._assembly.assembler import MatrixForms
from ..._assembly.conditions.condition import (
    AnyCondition,
    DirectionalCondition,
    check_same_on_all_ranks,
)
from ..._assembly.conditions.constraints import Constraints, is_on
from ..._assembly.forms import ExtendedForm, Setting
from ..._assembly.joints.periodic import Periodic
from ..._assembly.joints.unbonded import Unbonded
from ..._assembly.symmetric.assembler import assembler_for
from ..._assembly.system import System
from ..._boundary.record import BoundaryRecord
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..._support.recent import Recent
from .ledger import Applied
from .memory import FreeForm, SpaceMemory

_KEPT = 16  # a script that makes new forms or conditions in each step must not fill the memory
_HISTORY = 8

UNDECLARED_JOINT = (
    "A form was compiled with other unbonded joints than this call has, so the rows on their two "
    "sides were added up wrongly. Give the same list to pefem_dolfinx.form(..., bcs=bcs), "
    "assemble_matrix and set_bc."
)


class Workspace:
    """The quadrature, the patch fits and the memory of each space, for one true boundary.

    All methods that take forms are collective.
    """

    def __init__(self, record: BoundaryRecord) -> None:
        self.assembler = assembler_for(record)
        self.measures = self.assembler.measures
        self._constraints: Recent[Constraints] = Recent(_KEPT)
        # Keep recently assembled forms alive for set_bc, even if the user drops them.
        self._assembled: Recent[FreeForm] = Recent(_KEPT)
        # What the last calls left in their vectors, so that set_bc recognises a copy.
        self.history: deque[tuple[SpaceMemory, Applied]] = deque(maxlen=_HISTORY)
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
        roles = self.memory(V).roles
        multipliers = roles.multipliers if any(isinstance(c, Periodic) for c in on) else frozenset()
        key = id(V), roles.joined, multipliers, *map(id, on)
        create = partial(self.assembler.constraints, V, on, roles.joined, multipliers)
        return self._constraints.get(key, create)

    def declared(self, form: FreeForm) -> Constraints:
        """Return the constraints that change a form: slip, tangential and unbonded ones."""
        given = form.conditions or ()
        chosen = [c for c in given if isinstance(c, DirectionalCondition | Unbonded)]
        return self.constraints(form.spaces[0], chosen)

    def for_terms(self, form: FreeForm, rows: Constraints) -> Constraints:
        """Return the constraints whose terms a form gets, in a matrix with these rows."""
        if form.conditions is None:
            return rows
        declared = self.declared(form)
        if not rows.conditions:
            return declared
        check_declared(rows, declared)
        check_declared(declared, rows)
        return rows

    def extended(
        self,
        form: FreeForm,
        setting: Setting,
        rows: Constraints,
        conditions: Sequence[AnyCondition] = (),
    ) -> ExtendedForm:
        """Return a nonzero form with its terms, for a call with these rows and conditions."""
        return form.extended(setting, self.for_terms(form, rows))

    def expect(self, conditions: Sequence[AnyCondition]) -> None:
        """Make the matrices that are created from now on suit these conditions. Collective."""

    def check_expected(self, conditions: Sequence[AnyCondition]) -> None:
        """Refuse conditions that no existing matrix has room for. Collective."""

    def for_enforce(self, V: fem.FunctionSpace, conditions: Sequence[AnyCondition]) -> Constraints:
        """Return constraints that replace rows for all conditions on ``V``. Collective."""
        return self.constraints(V, conditions)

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
        # Even a matrix without conditions keeps the rows of its forms' unbonded joints apart.
        joints = [c for form in given for c in form.conditions or () if isinstance(c, Unbonded)]
        system = self.system(layout.rows, conditions or joints)
        setting = self.setting(given)
        extended = {
            (i, j): self.extended(form, setting, system.rows[i], conditions)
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
        self.assembler.check_interfaces(form.interface_check, rows.welded)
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


def check_declared(rows: Constraints, other: Constraints) -> None:
    """Refuse slip, tangential and unbonded conditions of ``rows`` that ``other`` lacks.

    Collective.
    """
    if any(joint not in other.joints for joint in rows.unbonded):
        raise ValueError(UNDECLARED_JOINT)
    for part in rows.directional:
        kind = type(part.condition), part.components
        same = [p.mask for p in other.directional if (type(p.condition), p.components) == kind]
        if anywhere(rows.V.mesh.comm, part.mask & ~np.any(same, axis=0)):
            raise ValueError(
                "The form was compiled with other slip or tangential conditions than this call "
                "imposes, so it has the wrong terms on their facets. Give the same list to "
                "pefem_dolfinx.form(..., bcs=bcs), assemble_matrix and set_bc."
            )


def _spaces(forms: Sequence[FreeForm]) -> list[fem.FunctionSpace]:
    return list({id(V): V for form in forms for V in form.spaces}.values())
