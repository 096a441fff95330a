"""The right-hand side or the residual of a problem. All methods are collective."""

from collections.abc import Sequence

from petsc4py import PETSc

from dolfinx import fem

from .._assembly.algebra.layout import zeros
from .._assembly.analysis.blocks import Linear, as_list, is_zero
from .._assembly.warnings.data import warn_of_boundary_only_loads, warn_of_trace_only_values
from .._support.arrays import Array
from .equations import Equations


class ProblemVector:
    """Assembles a linear form or a list of them, as a right-hand side or as a residual."""

    def __init__(self, equations: Equations, L: Linear) -> None:
        self._equations = equations
        forms = as_list(L)
        count = len(equations.system.spaces)
        if len(forms) != count:
            raise ValueError(
                f"There are {len(forms)} linear forms for {count} unknowns. "
                "Give one for each, with None for a zero form."
            )
        self._forms = {i: equations.extended(f, i) for i, f in enumerate(forms) if not is_zero(f)}
        # From the last assembly: each space's constrained dofs with the unscaled values of their
        # conditions, and the θ that scaled those values.
        self._conditions: list[tuple[Array, Array]] = []
        self._theta = equations.theta

    def assemble(self, b: PETSc.Vec, u: Sequence[fem.Function] | None = None) -> None:
        """Assemble into ``b``. With ``u``, the constrained rows get the conditions' residuals."""
        equations = self._equations
        measures = self._equations.measures
        system = self._equations.system
        measures.boundary.check_unmoved()
        equations.interface_check.run(measures.boundary, equations.joined)
        PETSc.garbage_cleanup(b.comm)
        if not equations.knows_materials:
            equations.find_materials()
        functions = [f for form in self._forms.values() for f in form.prepared.functions]
        measures.load([*functions, *(u or ())])
        if self._conditions:
            measures.keep = True
        else:
            self._check_data()
        arrays = []
        conditions = []
        for i, rows in enumerate(system.rows):
            r = self._forms[i].vector() if i in self._forms else zeros(rows.V).array
            c = rows.misfit(None) if u is None else -rows.misfit(u[i])
            rows.Q.remove(rows.join(r))
            arrays.append(r + equations.theta[i].conditions * c)
            if u is not None and rows.continuity is not None:
                arrays[i] += equations.theta[i].continuity * rows.continuity.jumps(u[i])
            dofs = rows.owned_changed_rows
            conditions.append((dofs, c[dofs]))
        self._conditions = conditions
        self._theta = equations.theta
        system.layout.write(arrays, b)

    def _check_data(self) -> None:
        """Warn of boundary values and loads whose ``Function`` is set only at the boundary."""
        for rows in self._equations.system.rows:
            warn_of_trace_only_values(rows, self._equations.measures)
        for form in self._forms.values():
            warn_of_boundary_only_loads(form.prepared, self._equations.measures)

    def follow_scales(self, b: PETSc.Vec) -> None:
        """Rescale the constrained rows of the assembled vector ``b`` if the problem's θ changed."""
        layout = self._equations.system.layout
        theta = self._equations.theta
        if not self._conditions or theta is self._theta:
            return
        for i, (dofs, c) in enumerate(self._conditions):
            part, first = (b.getNestSubVecs()[i], 0) if layout.nest else (b, layout.offsets[i])
            entries = part.array
            entries[first + dofs] -= self._theta[i].conditions[dofs] * c
            entries[first + dofs] += theta[i].conditions[dofs] * c
            part.stateIncrease()  # PETSc keeps norms until it hears of a change
        b.stateIncrease()
        self._theta = theta
