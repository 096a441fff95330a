"""The spaces of a problem and the conditions on them."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la

from .._boundary.record import BoundaryRecord
from .._extension.fields import fields
from .._kernels import bridge, build
from .._support.garbage import free_dropped
from .algebra.layout import Layout
from .conditions.constraints import Constraints
from .conditions.public import BoundaryCondition
from .forms import ExtendedForm, Setting
from .reading import materials
from .reading.integrals import check_functions, differentiates_on_boundary
from .terms.measures import Measures, Place
from .terms.natural import NATURAL


class System:
    """The spaces and conditions of a problem. All methods are collective.

    Args:
        a: The bilinear form or forms, which give the spaces.
        L: The problem's other form or forms.
        boundary: The true boundary.
        bcs: Our conditions and DOLFINx's.
        natural: How natural conditions are moved to the true boundary.
        kind: The type of the matrices.
        compiler: Arguments for ``fem.form``.

    Attributes:
        knows_materials: Whether :meth:`find_materials` has run. Until then the patches are as
            large as they can be, so matrices get room for them.
        warned: Which warnings the user has had.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        boundary: BoundaryRecord,
        bcs: Any,
        natural: str,
        kind: Any,
        **compiler: Any,
    ) -> None:
        if natural not in NATURAL:
            raise ValueError(f"natural must be one of {NATURAL}, not {natural!r}.")
        self.comm = boundary.mesh.comm
        free_dropped(self.comm)
        build.prepare(self.comm, compiler.get("jit_options"))
        self.layout = Layout(_spaces(a, boundary), isinstance(a, Sequence), kind)
        self.spaces = self.layout.spaces
        self._tested = _test_spaces(a)
        found = [field for V in self.spaces for field in fields(V.ufl_element()) if not field.real]
        k, several_fields = max((field.degree for field in found), default=0), len(found) > 1
        # Surface derivatives integrate by parts only with the true boundary's own area element.
        on_facets = natural == "pointwise" and not differentiates_on_boundary([a, L])
        place = Place.ETA if on_facets else Place.SURFACE
        self._bilinear, self.knows_materials = _forms_in(a), False
        # A matrix of the kind "is" has no entries beyond a rank's own cells, which fits need.
        self.setting = Setting(
            Measures(boundary, fitted=kind != "is"),
            natural,
            natural == "conservative",
            place,
            k,
            several_fields,
            compiler,
        )
        self.warned = {"unstable": False, "plate": False}
        self._constrain(bcs)

    def _constrain(self, bcs: Any) -> None:
        """Sort the conditions into the spaces."""
        if not isinstance(bcs, Sequence | None):
            raise TypeError("bcs must be a list of conditions. Write bcs=[bc].")
        self.bcs = list(bcs or ())
        ours: list[list[Any]] = [[] for _ in self.spaces]
        theirs: list[list[Any]] = [[] for _ in self.spaces]
        for bc in self.bcs:
            if isinstance(bc, BoundaryCondition):
                lists, holds = ours, self._holding(bc.function_space)
            elif isinstance(bc, fem.DirichletBC):
                lists, holds = theirs, [bridge.holds(V, bc) for V in self.spaces]
            else:
                raise TypeError(f"bcs holds a {type(bc).__name__}, which is not a condition.")
            if not any(holds):
                raise ValueError(
                    "A condition is on a space that is not the problem's. Make it with the space "
                    "of the unknown, or with a subspace W.sub(i) that is not collapsed."
                )
            for i in np.flatnonzero(holds):
                lists[i].append(bc)
        measures = self.setting.measures
        self.rows = [
            Constraints(*on, measures) for on in zip(self.spaces, ours, theirs, strict=True)
        ]

    def find_materials(self) -> None:
        """Look at the coefficients as they are now, which a user may set after making a problem."""
        measures = self.setting.measures
        if measures.fits.needed(self.setting.k):
            if found := materials.of_problem(measures.boundary, self._bilinear):
                measures.keep_to(found)
            elif not self.knows_materials:
                measures.keep_to(materials.last_known(measures.boundary))
        self.knows_materials = True

    def _holding(self, subspace: fem.FunctionSpace) -> list[bool]:
        """Which blocks have a space. Our conditions are on facets, so a test space will do too."""
        holds = [V.contains(subspace) for V in self.spaces]
        if any(holds):
            return holds
        return [
            W is not None and W.ufl_element() == V.ufl_element() and W.contains(subspace)
            for V, W in zip(self.spaces, self._tested, strict=True)
        ]

    def renumbered(self, form: ufl.Form, *blocks: int) -> ufl.Form:
        """A form on the problem's own spaces. A collapsed one has the element, but other dofs."""
        changes = {
            argument: ufl.Argument(self.spaces[i], argument.number(), argument.part())
            for argument, i in zip(form.arguments(), blocks, strict=True)
            if argument.ufl_function_space() != self.spaces[i]
        }
        return ufl.replace(form, changes) if changes else form

    def extended(self, form: Any, *blocks: int, by_rows: bool = False) -> ExtendedForm | None:
        """One block of a form, or ``None`` if it is zero."""
        if is_zero(form):
            return None
        elements = [self.spaces[i].ufl_element() for i in blocks]
        if not isinstance(form, ufl.Form) or len(form.arguments()) != len(blocks):
            raise ValueError(_wrong_rank(form, len(blocks)))
        if [argument.ufl_element() for argument in form.arguments()] != elements:
            raise ValueError(
                f"The form at block {blocks} has other spaces than the unknowns. Test and trial "
                "functions must come from the same spaces, in the same order."
            )
        check_functions(form.arguments(), self.spaces[0].mesh)
        form = self.renumbered(form, *blocks)
        return ExtendedForm(form, self.setting, self.rows[blocks[0]], by_rows=by_rows)

    def zeros(self, i: int) -> la.Vector:
        """A vector for one space."""
        dofmap = self.spaces[i].dofmap
        return la.vector(dofmap.index_map, dofmap.index_map_bs, build.SCALAR)

    def slip_projector(self, rows: slice = np.s_[:]) -> PETSc.Mat:
        """``Q`` of the slip nodes, for a range of the owned rows."""
        blocks = []
        for on in self.rows:
            mine = on.slip_dofs[:, 0] < on.owned
            i, j = np.broadcast_arrays(on.slip_dofs[mine, :, None], on.slip_dofs[mine, None, :])
            entries = (on.Q[mine].ravel(), (i.ravel(), j.ravel()))
            blocks.append(scipy.sparse.csr_array(entries, shape=(on.owned, on.owned)))
        Q = scipy.sparse.block_diag(blocks, format="csr")[rows, rows]
        size = Q.shape[0]
        columns = Q.indices + (self.comm.exscan(size) or 0)
        csr = Q.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), Q.data
        return PETSc.Mat().createAIJ(((size, None), (size, None)), csr=csr, comm=self.comm)


def is_zero(form: Any) -> bool:
    """Whether this is one of the ways to write no form."""
    return (
        form is None
        or isinstance(form, ufl.ZeroBaseForm)
        or (isinstance(form, ufl.Form) and form.empty())
        or (isinstance(form, int) and form == 0)
    )


def _forms_in(a: Any) -> list[ufl.Form]:
    """The forms of a block form that are not zero."""
    if isinstance(a, Sequence):
        return [form for part in a for form in _forms_in(part)]
    return [a] if isinstance(a, ufl.Form) and not a.empty() else []


def _wrong_rank(form: Any, rank: int) -> str:
    found = "compiled form" if isinstance(form, fem.Form) else type(form).__name__
    if isinstance(form, ufl.Form):
        found = f"form with {len(form.arguments())} arguments"
    return (
        f"Expected a {'bilinear' if rank == 2 else 'linear'} UFL form, not a {found}. Pass forms "
        "as written, without fem.form, and split block forms with ufl.extract_blocks."
    )


def _spaces(a: Any, boundary: BoundaryRecord) -> list[fem.FunctionSpace]:
    """The trial space of each block column."""
    rows = a if isinstance(a, Sequence) else [[a]]
    if any(not isinstance(row, Sequence) or len(row) != len(rows) for row in rows):
        raise ValueError("A block form must be a square list of lists. Use None for a zero block.")
    spaces = []
    for j, column in enumerate(zip(*rows, strict=True)):
        form = next((form for form in column if not is_zero(form)), None)
        if form is None:
            raise ValueError(f"The bilinear form is zero for unknown {j}, so nothing decides it.")
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise ValueError(_wrong_rank(form, 2))
        check_functions(form.arguments(), boundary.mesh)
        spaces.append(form.arguments()[1].ufl_function_space())
    tested = _test_spaces(a)
    for j, V in enumerate(spaces):
        if V.component():  # the unknown is w.sub(i), whose dofs lie among others
            if (W := tested[j]) is None or W.component():
                raise ValueError(
                    "The form is on a subspace W.sub(i), which has no numbering of its own. Take "
                    "the test and trial functions from W.sub(i).collapse()[0]."
                )
            spaces[j] = W
    return spaces


def _test_spaces(a: Any) -> list[fem.FunctionSpace | None]:
    """The test space of each block row that is not zero."""
    rows = [_forms_in(row) for row in (a if isinstance(a, Sequence) else [a])]
    arguments = [row[0].arguments() if row else () for row in rows]
    return [found[0].ufl_function_space() if found else None for found in arguments]
