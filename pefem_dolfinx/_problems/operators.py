"""The matrices and vectors of a problem. All methods are collective."""

from collections.abc import Sequence

from petsc4py import PETSc

from dolfinx import fem

from .._assembly import matrix
from .._assembly.algebra.layout import MatrixLayout, zeros
from .._assembly.algebra.sparsity import Room, create_matrix
from .._assembly.checks.character import looks_definite
from .._assembly.checks.data import warn_of_bare_values, warn_of_cut_off_loads
from .._assembly.checks.gauge import warn_if_not_gauged
from .._assembly.reading.blocks import Bilinear, Linear, as_list, as_table, is_zero
from .._support.arrays import Array
from .._support.garbage import watch
from .equations import Equations


class Matrix:
    """A bilinear form or block of forms, and the PETSc matrix that it is assembled into.

    Args:
        equations: The spaces and conditions.
        a: The form or forms.
        conditions: Whether the constrained rows get their conditions, or stay zero.
        inverted: Whether it is to be solved with as it is.

    Attributes:
        theta: The scales that suit the matrix as it was last assembled.
    """

    def __init__(
        self, equations: Equations, a: Bilinear, *, conditions: bool = True, inverted: bool = False
    ) -> None:
        self._equations, self._conditions, self._inverted = equations, conditions, inverted
        system, table = equations.system, as_table(a)
        count = len(system.spaces)
        if (len(table), len(table[0])) != (count, count):
            raise ValueError(f"All bilinear forms must have the same {count} × {count} blocks.")
        self._layout = layout = MatrixLayout(system.layout, system.layout)
        given = {(i, j): table[i][j] for i, j in layout.positions()}
        self.forms = {at: equations.extended(f, *at) for at, f in given.items() if not is_zero(f)}
        prepared = {at: form.prepared for at, form in self.forms.items()}
        rooms = {
            (i, j): Room(prepared.get((i, j)), i == j and rows.change_rows, rows.copies)
            for i, rows in enumerate(system.rows)
            for j in range(count)
        }
        self.mat = create_matrix(layout, rooms, equations.kind, equations.measures, reserve=False)
        watch(system, self.mat)
        self.theta, self._assembled = equations.theta, False

    def assemble(self, *, rescale: bool = False) -> None:
        """Assemble the matrix, and with ``rescale`` fit the problem's θ to it."""
        equations, A, layout = self._equations, self.mat, self._layout
        system = equations.system
        equations.measures.boundary.check_unmoved()
        equations.interface_check.run(equations.measures.boundary, equations.joined)
        if self._assembled:
            PETSc.garbage_cleanup(A.comm)
            equations.measures.keep = True
            A.zeroEntries()
        if rescale or not equations.knows_materials:
            equations.find_materials()
        if self._inverted and not self._assembled:
            warn_if_not_gauged(self.forms)
        self._assembled = True
        matrix.add_forms(A, layout, self.forms, equations.measures)
        equations.checks.run(self.forms, system.rows, equations.setting)
        equations.family_check.note_matrix(self.forms, equations.setting)
        if not system.is_constrained:
            return
        sizes = matrix.row_sizes(A, system)
        self.theta = [rows.theta(size) for rows, size in zip(system.rows, sizes, strict=True)]
        if rescale:
            equations.theta = self.theta
        matrix.drop_rows(A, layout, system)
        if self._conditions:
            matrix.add_conditions(A, layout, system, equations.theta)

    def looks_definite(self) -> bool:
        """Whether the first block is of the kind that multigrid solves."""
        return (0, 0) in self.forms and looks_definite(self.forms[0, 0])


class Vector:
    """A linear form or list of forms: a right-hand side, or a residual."""

    def __init__(self, equations: Equations, L: Linear) -> None:
        self._equations, forms, count = equations, as_list(L), len(equations.system.spaces)
        if len(forms) != count:
            raise ValueError(
                f"There are {len(forms)} linear forms for {count} unknowns. "
                "Give one for each, with None for a zero form."
            )
        self._forms = {i: equations.extended(f, i) for i, f in enumerate(forms) if not is_zero(f)}
        # Q C of each space as it was last assembled, and the θ that it went into the vector with.
        self._conditions: list[Array] = []
        self._theta = equations.theta

    def assemble(self, b: PETSc.Vec, u: Sequence[fem.Function] | None = None) -> None:
        """Assemble into ``b``. With ``u``, the conditions' rows are residuals too."""
        equations, measures, system = (
            self._equations,
            self._equations.measures,
            self._equations.system,
        )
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
        arrays, conditions = [], []
        for i, rows in enumerate(system.rows):
            r = self._forms[i].vector() if i in self._forms else zeros(rows.V).array
            c = rows.misfit(None) if u is None else -rows.misfit(u[i])
            rows.Q.remove(rows.join(r))
            arrays.append(r + equations.theta[i].conditions * c)
            if u is not None and rows.ties is not None:
                arrays[i] += equations.theta[i].ties * rows.ties.jumps(u[i])
            conditions.append(c[: rows.dofs.owned])
        self._conditions, self._theta = conditions, equations.theta
        system.layout.write(arrays, b)

    def _check_data(self) -> None:
        for rows in self._equations.system.rows:
            warn_of_bare_values(rows, self._equations.measures)
        for form in self._forms.values():
            warn_of_cut_off_loads(form.prepared, self._equations.measures)

    def follow_scales(self, b: PETSc.Vec) -> None:
        """Bring an assembled vector up to date with the problem's θ."""
        layout, theta = self._equations.system.layout, self._equations.theta
        if not self._conditions or theta is self._theta:
            return
        arrays = layout.read(b)
        for array, c, old, new in zip(arrays, self._conditions, self._theta, theta, strict=True):
            array -= old.conditions[: len(c)] * c
            array += new.conditions[: len(c)] * c
        self._theta = theta
        layout.write(arrays, b)
