"""The state that the free functions share for a boundary of the symmetric form."""

from collections.abc import Sequence
from dataclasses import replace

from dolfinx import fem

from ..._assembly.conditions.condition import AnyCondition, Condition
from ..._assembly.conditions.constraints import Constraints, is_on
from ..._assembly.conditions.symmetric import EnforcedConstraints, is_weak
from ..._assembly.forms import Setting
from ..._assembly.joints.periodic import Periodic
from ..._assembly.symmetric.essentials import Essentials, JoinedField, Shares
from ..._assembly.symmetric.form import SymmetricForm
from ..._assembly.symmetric.measures import SymmetricMeasures
from ..._assembly.symmetric.shares import choose_shares
from .memory import FreeForm
from .workspace import Workspace


class SymmetricWorkspace(Workspace):
    """A workspace whose forms get their terms from all conditions, and not from replaced rows."""

    def declared(self, form: FreeForm) -> Constraints:
        return self.constraints(form.spaces[0], [])

    def add(self, form: FreeForm) -> None:
        super().add(form)
        self.expect(form.conditions or ())

    def expect(self, conditions: Sequence[AnyCondition]) -> None:
        assert isinstance(self.measures, SymmetricMeasures)
        for condition in (c for c in conditions if isinstance(c, Periodic)):
            self.measures.twins_of(condition.pairing(self.measures.boundary))

    def check_expected(self, conditions: Sequence[AnyCondition]) -> None:
        assert isinstance(self.measures, SymmetricMeasures)
        before = len(self.measures.paired)
        self.expect(conditions)
        if len(self.measures.paired) > before:
            raise ValueError(
                "In the symmetric form, a matrix needs entries for its periodic conditions. "
                "Compile the form with pefem_dolfinx.form(..., bcs=bcs), and then create the "
                "matrix."
            )

    def for_terms(self, form: FreeForm, rows: Constraints) -> Constraints:
        return rows

    def for_enforce(self, V: fem.FunctionSpace, conditions: Sequence[AnyCondition]) -> Constraints:
        on = self.constraints(V, conditions).conditions
        multipliers = self.memory(V).roles.multipliers
        key = "enforce", id(V), multipliers, *map(id, on)
        return self._constraints.get(
            key, lambda: EnforcedConstraints(V, on, self.measures, multipliers)
        )

    def extended(
        self,
        form: FreeForm,
        setting: Setting,
        rows: Constraints,
        conditions: Sequence[AnyCondition] = (),
    ) -> SymmetricForm:
        """Return a nonzero form with the terms of its declared conditions, or else the call's."""
        prepared = form.prepared
        assert prepared is not None
        if form.conditions is not None:
            self.check_declared(form.conditions, conditions, form.spaces)
            conditions = form.conditions
        ours = tuple((c, c.V) for c in conditions if isinstance(c, Condition))
        joined = self._joined(form)
        essentials = Essentials(ours, joined=joined)
        key = *(id(c) for c, _ in ours), *((id(entry.V), entry.field) for entry in joined)
        # ρ must be the same in each call, so it does not follow the other forms of this call.
        setting = replace(setting, k=form.degree, essentials=essentials)
        return form.symmetric.get(key, lambda: SymmetricForm(prepared, setting))

    def check_declared(
        self,
        declared: Sequence[AnyCondition],
        given: Sequence[AnyCondition],
        spaces: Sequence[fem.FunctionSpace],
    ) -> None:
        """Refuse a weak condition on one of the spaces that is given but was not declared."""
        for condition in given:
            is_new = condition not in declared and any(is_on(V, condition) for V in spaces)
            if is_new and is_weak(condition, self.measures.boundary):
                raise ValueError(
                    "A form was not compiled with a condition that this call imposes on a curved "
                    "face or on a joint, so it lacks that condition's terms. Give the same list to "
                    "pefem_dolfinx.form(..., bcs=bcs), assemble_matrix, apply_lifting and set_bc. "
                    "To change a boundary value, give the condition a Constant or a Function."
                )

    def _joined(self, form: FreeForm) -> tuple[JoinedField, ...]:
        """Return the continuous fields of a form's arguments and functions, on a cut mesh.

        The shares of a space are chosen once, since a vector must suit any sum of matrices.
        """
        if (interface := self.measures.boundary.interface) is None:
            return ()
        assert form.prepared is not None
        used = [*form.spaces, *(u.function_space for u in form.functions)]
        found = []
        for memory in self.memories():
            V = memory.space()
            if V is None or not any(map(V.contains, used)):
                continue
            is_new = memory.shares is None and form.prepared.depends_on_jumps
            shares = Shares() if memory.shares is None else memory.shares
            joined = [JoinedField(V, field, shares) for field in memory.roles.joined]
            if is_new:
                memory.shares = shares
                forms = [other.prepared for other in memory.forms() if other.prepared]
                for entry in joined:
                    choose_shares(entry, forms, interface)
            found += joined
        return tuple(found)
