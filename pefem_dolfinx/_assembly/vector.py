"""The right-hand side or the residual of a problem."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from dolfinx import fem

from .._boundary.true_boundary import check_boundary
from .._support.arrays import Array
from .._support.parallel import collective, gathered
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
        check_boundary(system.setting.measures.boundary)
        PETSc.garbage_cleanup(b.comm)
        for rows in () if self._conditions else system.rows:
            rows.check_values()
        system.setting.measures.keep |= bool(self._conditions)
        self._conditions = []
        functions = [f for form in self.forms if form is not None for f in form.functions]
        functions += [f for rows in system.rows for f in rows.functions]
        system.setting.measures.fits.load([*functions, *(u or ())])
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
