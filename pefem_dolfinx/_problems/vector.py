"""The right-hand side or the residual of a problem. All methods are collective."""

from collections.abc import Sequence

from petsc4py import PETSc

from dolfinx import fem

from .._assembly.algebra.layout import zeros
from .._assembly.algebra.pieces import pieces
from .._assembly.analysis.blocks import Linear, as_list, is_zero
from .._assembly.assembler import MatrixForms
from .._support.arrays import Array
from .equations import Equations


class ProblemVector:
    """Assembles a linear form or a list of them, as a right-hand side or as a residual.

    Args:
        equations: The spaces and conditions.
        L: The form or forms.
        matrix: The matrix through which the boundary values may act. The vector has its setting.
    """

    def __init__(self, equations: Equations, L: Linear, matrix: MatrixForms | None = None) -> None:
        self._equations = equations
        self._matrix = matrix
        forms = as_list(L)
        count = len(equations.system.spaces)
        if len(forms) != count:
            raise ValueError(
                f"There are {len(forms)} linear forms for {count} unknowns. "
                "Give one for each, with None for a zero form."
            )
        prepared = {i: equations.prepared(f, i) for i, f in enumerate(forms) if not is_zero(f)}
        setting = equations.setting if matrix is None else matrix.setting
        extend = equations.assembler.extended
        self.forms = {i: extend(f, setting, equations.system.rows[i]) for i, f in prepared.items()}
        equations.forms += prepared.values()
        equations.check_conditions()
        # From the last assembly, for each space: the unscaled values of the conditions, and what
        # they added to the vector.
        self._values: list[Array] = []
        self._added: list[Array] = []

    def assemble(self, b: PETSc.Vec, u: Sequence[fem.Function] | None = None) -> None:
        """Assemble into ``b``. With ``u``, the constrained rows get the conditions' residuals."""
        equations = self._equations
        system = equations.system
        theta = equations.theta
        equations.begin_assembly()
        PETSc.garbage_cleanup(b.comm)
        assembled = equations.assembler.vectors(self.forms.values(), u or ())
        loads = dict(zip(self.forms, assembled, strict=True))
        equations.measures.keep |= bool(self._values)  # even if all forms are zero
        arrays = []
        values = []
        for i, rows in enumerate(system.rows):
            equations.assembler.check_values(rows)
            r = loads[i] if i in loads else zeros(rows.V).array
            values.append(rows.misfit(None) if u is None else -rows.misfit(u[i]))
            rows.Q.remove(rows.join(r))
            arrays.append(r)
            if u is not None and rows.continuity is not None:
                arrays[i] += theta[i].continuity * rows.continuity.jumps(u[i])
        self._values = values
        self._added = self._from_values(u)
        system.layout.write([r[: len(a)] + a for r, a in zip(arrays, self._added, strict=True)], b)

    def _from_values(self, u: Sequence[fem.Function] | None = None) -> list[Array]:
        """Return what the values of the conditions add to the owned entries of each space."""
        system = self._equations.system
        scaled = zip(system.rows, self._equations.theta, self._values, strict=True)
        added = [(theta.conditions * c)[: rows.dofs.owned] for rows, theta, c in scaled]
        assembler = self._equations.assembler
        if self._matrix and (lifted := assembler.lifted_values(self._matrix, self._values, u)):
            for rows, entries, r in zip(system.rows, added, lifted, strict=True):
                rows.Q.remove(r)
                entries += r
        return added

    def follow_scales(self, b: PETSc.Vec) -> None:
        """Adapt the boundary values in an assembled vector to the problem's new matrix and θ."""
        if not self._values:
            return
        with self._equations.setting.essentials.log.replaying():
            added = self._from_values()
        blocks = pieces(b, len(added), self._equations.system.spaces)
        for block, old, new in zip(blocks, self._added, added, strict=True):
            block.write(block.read() - old + new)
        b.stateIncrease()
        self._added = added
