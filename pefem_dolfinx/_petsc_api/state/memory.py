"""What the free functions remember about each form and each space.

DOLFINx's assembly calls are independent of each other, but this package's must agree on a few
things, such as the scale of the constrained rows. Every rank makes the same calls, so all ranks
remember the same. Nothing here keeps a user's space or form alive.
"""

import weakref
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np
import ufl
from dolfinx import fem

from ..._assembly.analysis.materials import Materials
from ..._assembly.analysis.sampling import uses_quadrature_elements
from ..._assembly.conditions.constraints import Constraints
from ..._assembly.families.multipliers import Multipliers
from ..._assembly.forms import ExtendedForm, Setting
from ..._assembly.interior.prepared import PreparedForm
from ..._assembly.warnings.matrix_checks import MatrixChecks
from ..._assembly.warnings.uncut_interfaces import InterfaceCheck
from ..._extension.fields import Field
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..._support.recent import Recent
from ..._support.reporting import warn
from .roles import Roles

clock = count()


class FreeForm:
    """The internal state of a form that was compiled for the free functions.

    Attributes:
        prepared: The prepared form, or ``None`` if the form is zero.
        spaces: The spaces of its test and trial functions.
        setting: The setting of its last assembly, or ``None`` before the first.
        continuity_scales: The joined fields and the θ of their continuity constraints, or ``None``
            until those are needed.
        in_residuals: Whether a residual vector has been scaled with that θ.
    """

    def __init__(
        self, prepared: PreparedForm | None, spaces: Sequence[fem.FunctionSpace], natural: str
    ) -> None:
        self.prepared = prepared
        self.spaces = spaces
        self.natural = natural
        self.functions = () if prepared is None else prepared.functions
        self.checks = MatrixChecks()
        self.interface_check = InterfaceCheck([] if prepared is None else [prepared.form])
        self.setting: Setting | None = None
        self.continuity_scales: tuple[tuple[Field, ...], Array] | None = None
        self.in_residuals = False
        self._extended: Recent[tuple[Constraints, ExtendedForm]] = Recent(4)

    def extended(self, setting: Setting, rows: Constraints) -> ExtendedForm:
        """Return the form with its boundary terms. The form must not be zero. Collective."""
        prepared = self.prepared
        assert prepared is not None
        key = setting, id(rows)
        return self._extended.get(key, lambda: (rows, ExtendedForm(prepared, setting, rows)))[1]


class SpaceMemory:
    """What the free functions have done on one test space.

    Attributes:
        space: A weak reference to the space.
        roles: Which of its fields are continuous across a cut.
        knows_set_bc: Whether ``set_bc`` has been called on it, or a warning has asked for that.
        multipliers: Its DG fields that get no sliver terms. The first assembly makes them final.
        has_quadrature_elements: Whether a form on it has had a coefficient with a quadrature
            element.
        materials: The materials that patch fits must not cross, if any fits are needed.
        has_matrix: Whether a matrix has been assembled.
        has_vector: Whether a vector has been assembled.
        dolfinx_mask: Marks the dofs that DOLFINx's conditions constrained, in the last matrix that
            had a condition of this package.
        loaded: Marks the exterior facets that had a flux or a load in a form that was assembled
            without slip or tangential constraints.
        last_used: Two ticks of ``clock``: when it last had conditions, and when it last got a new
            form. They decide between several boundaries for the same space.
    """

    def __init__(self, V: fem.FunctionSpace, facets: int) -> None:
        self.space = weakref.ref(V)
        self.roles = Roles(V)
        self.knows_set_bc = self.has_quadrature_elements = self.has_matrix = self.has_vector = False
        self.multipliers: frozenset[Field] = frozenset()
        self._shown = Multipliers()
        self.materials: Materials | None = None
        self.dolfinx_mask: Array | None = None
        self.loaded = np.zeros(facets, dtype=bool)
        self.last_used = (-1, next(clock))
        self._theta: Array | None = None
        self._numbers = count()
        self._forms: weakref.WeakValueDictionary[int, FreeForm] = weakref.WeakValueDictionary()

    def add(self, form: FreeForm) -> None:
        """Record a new form that has this test space."""
        self._forms[next(self._numbers)] = form
        self.has_quadrature_elements |= form.prepared is not None and uses_quadrature_elements(
            form.prepared.form
        )
        self.last_used = self.last_used[0], next(clock)

    def learn_multipliers(self, form: ufl.Form, argument: int) -> None:
        """Update the DG multipliers from a new form, whose ``argument`` is in this space."""
        before = self._shown.fields
        self._shown.learn(form, argument)
        if not (self.has_matrix or self.has_vector):
            self.multipliers = self._shown.fields
        elif before == self.multipliers != self._shown.fields:
            warn(
                "The form gives a DG space another role than the forms that were assembled on it. "
                "The multiplier of an H(div) field is conservative on each straight cell, and a DG "
                "field with its own flux is conservative on the true domain. The earlier role "
                "stays, so this form loses its conservation. Compile all forms before the first "
                "assembly, and give each field its own space with V.clone()."
            )

    def note_assembly(self, form: FreeForm, rows: Constraints) -> None:
        """Record that a nonzero form is being assembled with these constraints."""
        assert form.prepared is not None
        self.roles.settle(form.prepared)
        is_matrix = len(form.spaces) == 2
        self.has_matrix |= is_matrix
        self.has_vector |= not is_matrix
        if is_matrix and rows.parts:
            self.dolfinx_mask = rows.dolfinx_bcs.mask
        for integral in () if rows.directional else form.prepared.integrals:
            if not integral.volume or any(key[0].derivative for key in integral.program.outputs):
                self.loaded |= integral.mask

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

    def theta(self, rows: Constraints, find_sizes: Callable[[], Array]) -> Array:
        """Return the scale θ of the constrained rows. Collective.

        A vector is assembled without knowing its matrix, so θ must never change. Each dof keeps the
        scale that ``find_sizes`` gave when the dof was first constrained. The rows of DOLFINx's
        conditions have the scale 1.
        """
        comm = rows.V.mesh.comm
        self.last_used = (next(clock), self.last_used[1])
        theta = np.zeros(rows.dofs.size) if self._theta is None else self._theta
        missing = rows.scaled & ~rows.dolfinx_bcs.mask & (theta == 0)
        if anywhere(comm, missing):
            theta = np.where(missing, rows.scales(find_sizes()), theta)
            if not anywhere(comm, ~np.isfinite(theta)):  # the user may still fix the data
                self._theta = theta
        return np.where(rows.dolfinx_bcs.mask, 1.0, rows.averaged_by_node(theta))
