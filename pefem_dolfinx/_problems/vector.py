"""The right-hand side or the residual of a problem. All methods are collective."""

from collections.abc import Sequence

from petsc4py import PETSc

from dolfinx import fem

from .._assembly.algebra.layout import zeros
from .._assembly.algebra.pieces import pieces
from .._assembly.analysis.blocks import Linear, as_list, is_zero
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
        system = equations.system
        theta = equations.theta
        equations.begin_assembly()
        PETSc.garbage_cleanup(b.comm)
        assembled = equations.assembler.vectors(self._forms.values(), u or ())
        loads = dict(zip(self._forms, assembled, strict=True))
        equations.measures.keep |= bool(self._conditions)  # even if all forms are zero
        arrays = []
        conditions = []
        for i, rows in enumerate(system.rows):
            equations.assembler.check_values(rows)
            r = loads[i] if i in loads else zeros(rows.V).array
            c = rows.misfit(None) if u is None else -rows.misfit(u[i])
            rows.Q.remove(rows.join(r))
            arrays.append(r + theta[i].conditions * c)
            if u is not None and rows.continuity is not None:
                arrays[i] += theta[i].continuity * rows.continuity.jumps(u[i])
            dofs = rows.owned_changed_rows
            conditions.append((dofs, c[dofs]))
        self._conditions = conditions
        self._theta = theta
        system.layout.write(arrays, b)

    def follow_scales(self, b: PETSc.Vec) -> None:
        """Rescale the constrained rows of the assembled vector ``b`` if the problem's θ changed."""
        theta = self._equations.theta
        blocks = pieces(b, len(theta), self._equations.system.spaces)
        for i, (dofs, c) in enumerate(self._conditions):
            entries = blocks[i].read()
            entries[dofs] -= self._theta[i].conditions[dofs] * c
            entries[dofs] += theta[i].conditions[dofs] * c
            blocks[i].write(entries)
        b.stateIncrease()
        self._theta = theta
