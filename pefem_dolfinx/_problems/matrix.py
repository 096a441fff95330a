"""The matrices of a problem. All methods are collective."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.algebra.eliminated import EliminatedColumns
from .._assembly.algebra.layout import MatrixLayout
from .._assembly.analysis.blocks import Bilinear, as_table, is_zero
from .._assembly.assembler import MatrixForms
from .._assembly.conditions.constraints import Constraints
from .._assembly.forms import Setting
from .._assembly.warnings.gauge import warn_if_not_gauged
from .._support.garbage import watch
from .._support.parallel import anywhere
from .equations import Equations
from .snapshot import Snapshot


class ProblemMatrix:
    """A bilinear form or block of forms, and the PETSc matrix that it is assembled into.

    Args:
        equations: The spaces and conditions.
        a: The form or forms.
        conditions: If true, the constrained rows contain their conditions. If false, they are zero.
        inverted: Whether this matrix itself is solved with, so that a missing gauge is warned of.

    Attributes:
        given: All that the matrix is assembled from.
        theta: The scales θ of the constrained rows that suit the matrix as last assembled.
    """

    def __init__(
        self, equations: Equations, a: Bilinear, *, conditions: bool = True, inverted: bool = False
    ) -> None:
        self._equations = equations
        self._diag = float(conditions)
        self._inverted = inverted
        system = equations.system
        equations.accept(a)
        table = as_table(a)
        count = len(system.spaces)
        if (len(table), len(table[0])) != (count, count):
            raise ValueError(f"All bilinear forms must have the same {count} × {count} blocks.")
        self._layout = layout = MatrixLayout(system.layout, system.layout)
        given = {(i, j): table[i][j] for i, j in layout.positions()}
        self.forms = {at: equations.extended(f, *at) for at, f in given.items() if not is_zero(f)}
        prepared = {at: form.prepared for at, form in self.forms.items()}
        equations.forms += prepared.values()
        self.mat = equations.assembler.create_matrix(layout, prepared, equations.kind, system)
        watch(system, self.mat)
        self.given = MatrixForms(
            system,
            layout,
            self.forms,
            equations.setting,
            equations.checks,
            equations.scales,
        )
        self.theta = self._used_theta = equations.theta
        self._assembled = False
        data = [item for form in self.forms.values() for item in form.data]
        data += [phase for rows in system.rows for phase in rows.phases]
        self._data = Snapshot(item for item in data if item is not None)
        self._has_callable = any(item is None for item in data)
        self._state: list[int] = []

    def keep_columns(self) -> MatrixForms:
        """Keep the columns that later assemblies eliminate, and return the forms that have them."""
        self.given = replace(self.given, columns=EliminatedColumns())
        return self.given

    def in_setting(self, setting: Setting) -> MatrixForms:
        """Return the matrix's forms with the boundary terms of another setting."""
        extend = self._equations.assembler.extended
        rows = self._equations.system.rows
        forms = {at: extend(form.prepared, setting, rows[at[0]]) for at, form in self.forms.items()}
        return replace(self.given, forms=forms, setting=setting, columns=EliminatedColumns())

    def assemble(self, *, rescale: bool = False, given: MatrixForms | None = None) -> None:
        """Assemble the matrix, from its own forms or from ``given`` ones of :meth:`in_setting`.

        With ``rescale``, also fit the problem's row scales θ to it.
        """
        equations = self._equations
        self._state = []
        equations.begin_assembly(renew_materials=rescale)
        if self._assembled:
            self._layout.check_matrix(self.mat, self.forms)
            PETSc.garbage_cleanup(self.mat.comm)
            self.mat.zeroEntries()
        elif self._inverted:
            warn_if_not_gauged(self.forms)
        self._assembled = True
        sizes = equations.assembler.add_matrix(
            self.mat, given or self.given, self._diag, refit=rescale
        )
        self.theta = self._used_theta = equations.theta
        if sizes is not None and not rescale:
            self.theta = list(map(Constraints.theta, equations.system.rows, sizes))

    def is_current(self) -> bool:
        """Return whether the matrix, its coefficients and θ are unchanged since its assembly."""
        scales = zip(chain(*self._used_theta), chain(*self._equations.theta), strict=True)
        is_rescaled = not all(a is b or np.array_equal(a, b) for a, b in scales)
        has_new_data = self._has_callable or self._data.differs()
        changed = is_rescaled or self._state != self._states() or has_new_data
        return not anywhere(self._equations.system.comm, changed)

    def depends_on(self, functions: Sequence[fem.Function]) -> bool:
        """Return whether any of these functions is a coefficient of the forms."""
        data = {id(item) for form in self.forms.values() for item in form.prepared.data}
        return any(id(f) in data for f in functions)

    def remember(self) -> None:
        """Record the matrix's state and its coefficients' values, for :meth:`is_current`."""
        self._state = self._states()
        self._data.take()

    def _states(self) -> list[int]:
        parts = [part for part, _, _ in self._layout.stored(self.mat)]
        return [A.stateGet() for A in (self.mat, *parts)]
