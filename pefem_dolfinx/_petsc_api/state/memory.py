"""What the free functions remember about each form and each space.

DOLFINx's assembly calls are independent of each other, but this package's must agree on a few
things, such as the scale of the constrained rows. Every rank makes the same calls, so all ranks
remember the same. Nothing here keeps a user's space or form alive.
"""

import weakref
from collections.abc import Sequence
from itertools import count

import numpy as np
from dolfinx import fem

from ..._assembly.conditions.condition import AnyCondition
from ..._assembly.conditions.constraints import Constraints
from ..._assembly.forms import Setting, SweptForm
from ..._assembly.interior.prepared import PreparedForm
from ..._assembly.roles import Roles
from ..._assembly.scales import RowScales
from ..._assembly.symmetric.essentials import Shares
from ..._assembly.symmetric.form import SymmetricForm
from ..._assembly.warnings.matrix_checks import MatrixChecks
from ..._assembly.warnings.uncut_interfaces import InterfaceCheck
from ..._boundary.record import BoundaryRecord
from ..._extension.fits import Materials
from ..._support.arrays import Array
from ..._support.recent import Recent

clock = count()


class FreeForm:
    """The internal state of a form that was compiled for the free functions.

    Attributes:
        prepared: The prepared form, or ``None`` if the form is zero.
        spaces: The spaces of its test and trial functions.
        conditions: The conditions that it was compiled with, or ``None`` if none were declared.
        setting: The setting of its last assembly, or ``None`` before the first.
        degree: The highest degree of the elements of the forms that it was compiled with.
        was_bare: Whether it has been assembled with no conditions, either declared or given.
        symmetric: Its recent versions with the terms of the symmetric form.
    """

    def __init__(
        self,
        prepared: PreparedForm | None,
        spaces: Sequence[fem.FunctionSpace],
        natural: str,
        conditions: tuple[AnyCondition, ...] | None,
    ) -> None:
        self.prepared = prepared
        self.spaces = spaces
        self.natural = natural
        self.conditions = conditions
        self.functions = () if prepared is None else prepared.functions
        self.checks = MatrixChecks()
        self.interface_check = InterfaceCheck([] if prepared is None else [prepared.form])
        self.setting: Setting | None = None
        self.degree = 0
        self.was_bare = False
        self._extended: Recent[tuple[Constraints, SweptForm]] = Recent(4)
        self.symmetric: Recent[SymmetricForm] = Recent(4)

    def extended(self, setting: Setting, rows: Constraints) -> SweptForm:
        """Return the form with the default form's terms. It must not be zero. Collective."""
        prepared = self.prepared
        assert prepared is not None
        key = setting, id(rows)
        return self._extended.get(key, lambda: (rows, SweptForm(prepared, setting, rows)))[1]


class SpaceMemory:
    """What the free functions have done on one test space.

    Attributes:
        space: A weak reference to the space.
        roles: The roles of its fields.
        knows_set_bc: Whether ``set_bc`` has been called on it, or a warning has asked for that.
        materials: The materials that patch fits must not cross, if any fits are needed.
        has_matrix: Whether a matrix has been assembled.
        dolfinx_mask: Marks the dofs that DOLFINx's conditions constrained, in the last matrix that
            had a condition of this package.
        declared: The conditions that forms on it were compiled with.
        of_last_matrix: The conditions of the last matrix that had any.
        loaded: Marks the exterior facets on which an assembled form had a flux or a load, and no
            slip or tangential term.
        loaded_undeclared: The same, for the forms that were compiled without ``bcs``.
        scales: The scales θ of its constrained rows.
        shares: In the symmetric form, how the sides of an interface share its jumps, once chosen.
        effective: The weak conditions on which some form has been seen to act.
        multiplying: The bilinear forms with a flux that were assembled without conditions, and
            have not been lifted.
        last_form: The tick of ``clock`` at which it last got a new form.
    """

    def __init__(self, V: fem.FunctionSpace, boundary: BoundaryRecord) -> None:
        self.space = weakref.ref(V)
        self.roles = Roles(V, boundary.interface is not None)
        self.knows_set_bc = self.has_matrix = False
        self.materials: Materials | None = None
        self.dolfinx_mask: Array | None = None
        self.declared: weakref.WeakSet[AnyCondition] = weakref.WeakSet()
        self.of_last_matrix: weakref.WeakSet[AnyCondition] = weakref.WeakSet()
        self.loaded = np.zeros(len(boundary.facets), dtype=bool)
        self.loaded_undeclared = self.loaded.copy()
        self.scales = RowScales()
        self.shares: Shares | None = None
        self.effective: weakref.WeakSet[AnyCondition] = weakref.WeakSet()
        self.multiplying: weakref.WeakSet[FreeForm] = weakref.WeakSet()
        self.last_form = -1
        self._numbers = count()
        self._forms: weakref.WeakValueDictionary[int, FreeForm] = weakref.WeakValueDictionary()

    def add(self, form: FreeForm) -> None:
        """Record a new form that has this test space."""
        self._forms[next(self._numbers)] = form
        self.declared.update(form.conditions or ())
        self.last_form = next(clock)

    def note_assembly(self, form: FreeForm, rows: Constraints) -> None:
        """Record that a nonzero form is being assembled with these constraints."""
        assert form.prepared is not None
        self.roles.settle(form.prepared)
        is_matrix = len(form.spaces) == 2
        self.has_matrix |= is_matrix
        form.was_bare |= form.conditions is None and not rows.conditions
        if is_matrix and not rows.conditions and form.prepared.has_gradients:
            self.multiplying.add(form)
        if is_matrix and (rows.parts or rows.links):
            self.dolfinx_mask = rows.dolfinx_bcs.mask
            self.of_last_matrix = weakref.WeakSet(rows.conditions)
        uncovered = ~np.any([part.mask for part in rows.directional], axis=0)
        if rows.directional and form.conditions is None:
            return
        for integral in form.prepared.integrals:
            if not integral.volume or any(key[0].derivative for key in integral.program.outputs):
                self.loaded |= integral.mask & uncovered
                self.loaded_undeclared |= integral.mask & (form.conditions is None)

    def functions(self) -> list[fem.Function]:
        """Return the coefficients of the forms that are still alive on this rank."""
        return [u for form in self._forms.values() for u in form.functions]

    def forms(self) -> list[FreeForm]:
        """Return the forms that are still alive on all ranks, the newest first. Collective."""
        alive = dict(self._forms)
        V = self.space()
        assert V is not None
        everywhere = set.intersection(*V.mesh.comm.allgather(set(alive)))
        return [alive[number] for number in sorted(everywhere, reverse=True)]
