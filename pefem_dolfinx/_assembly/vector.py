"""The right-hand side or the residual of a problem."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from dolfinx import fem

from .._support.arrays import Array
from .._support.parallel import collective, gathered
from .._support.reporting import warn
from .system import System


class Vector:
    """A linear form or list of forms: a right-hand side, or a residual."""

    def __init__(self, system: System, L: Any) -> None:
        self._system = system
        forms = L if isinstance(L, Sequence) else [L]
        if len(forms) != len(system.spaces):
            raise ValueError(
                f"There are {len(forms)} linear forms for {len(system.spaces)} unknowns. "
                "Give one for each, with None for a zero form."
            )
        self.forms = [system.extended(form, i) for i, form in enumerate(forms)]
        self._conditions: list[tuple[Array, Array]] = []

    def assemble(self, b: PETSc.Vec, u: Sequence[fem.Function] | None = None) -> None:
        """Assemble into ``b``. With ``u``, the conditions' rows are residuals too."""
        system, arrays = self._system, []
        system.setting.measures.boundary.check_unmoved()
        PETSc.garbage_cleanup(b.comm)
        if not system.knows_materials:
            system.find_materials()
        functions = [f for form in self.forms if form is not None for f in form.functions]
        system.setting.measures.fits.load([*functions, *(u or ())])
        if not self._conditions:
            self._check_data()
        system.setting.measures.keep |= bool(self._conditions)
        self._conditions = []
        for i, (form, rows) in enumerate(zip(self.forms, system.rows, strict=True)):
            r, c = system.zeros(i), system.zeros(i)
            with collective(system.comm):
                if form is not None:
                    form.add_vector(r.array)
                rows.add_vector(c.array, None if u is None else u[i])
            rows.drop(gathered(r))
            arrays.append(r.array + gathered(c))
            self._conditions.append((c.array[: rows.owned], rows.theta))
        system.layout.write(arrays, b)

    def _check_data(self) -> None:
        """Warn of functions that were set on too few dofs to be extended."""
        for rows in self._system.rows:
            rows.check_values()
        integrals = [i for form in self.forms if form is not None for i in form.integrals]
        on_walls = [t for i in integrals if not i.volume for t in i.program.terminals]
        functions = dict.fromkeys(t for t in on_walls if isinstance(t, fem.Function))
        if cut := [u.name for u in functions if self._system.setting.measures.fits.is_cut_off(u)]:
            warn(
                f"The Function {cut[0]!r} in a ds term is zero except in the boundary cells. Where "
                "the gap is wide it is extended from their neighbours too, which then gives wrong "
                "values. Interpolate it on all cells, or write it as an expression."
            )

    def follow_scales(self, b: PETSc.Vec) -> None:
        """Bring an assembled vector up to date with the system's θ."""
        if not self._conditions:
            return
        arrays = self._system.layout.read(b)
        for i, (array, rows) in enumerate(zip(arrays, self._system.rows, strict=True)):
            c, theta = self._conditions[i]
            scaled = c * (rows.theta / theta)[: rows.owned]
            array -= c
            array += scaled
            self._conditions[i] = scaled, rows.theta
        self._system.layout.write(arrays, b)
