"""An analysed UFL form, and the assemblers for its integrals over the straight mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field, fields, piola_fields
from ..._kernels.build import SCALAR
from ..._support.arrays import Array
from ..analysis.coverage import EntityMaps
from ..analysis.integrals import Integral, for_ffcx, read_form
from . import integrands, piola_tensors
from .vectors import CellVectors

CompilerOptions: TypeAlias = dict[str, object] | None


@dataclass(frozen=True)
class Compiler:
    """Calls ``fem.form`` with the user's options."""

    form_compiler_options: CompilerOptions = None
    jit_options: CompilerOptions = None
    entity_maps: EntityMaps = None
    jit_comm: MPI.Intracomm | None = None

    def __call__(self, form: object) -> fem.Form:
        """Compile a form, or nested lists of them. Collective."""
        return fem.form(
            form,
            dtype=SCALAR,
            form_compiler_options=dict(self.form_compiler_options or {}),  # fem.form modifies it
            jit_options=self.jit_options,
            jit_comm=self.jit_comm,
            entity_maps=self.entity_maps,
        )


class PreparedForm:
    """The data that depend on one form alone, and not on the conditions or on other forms.

    Construction is collective, and so is the first access to a compiled form.

    Attributes:
        form: The UFL form.
        boundary: The true boundary of the form's mesh.
        spaces: The spaces of its test and trial functions.
        functions: Its coefficients. They must be passed to ``Measures.load`` before each assembly.
        integrals: Its ``dx`` and ``ds`` integrals.
    """

    def __init__(self, form: ufl.Form, boundary: BoundaryRecord, compiler: Compiler) -> None:
        self.form = form
        self.boundary = boundary
        self._compiler = compiler
        self.spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self.functions = form.coefficients()
        self.integrals, self._others = read_form(form, boundary, compiler.entity_maps)

    @cached_property
    def data(self) -> list[fem.Function | fem.Constant]:
        """The functions and constants that the form's value depends on.

        For a ``ufl.derivative``, UFL lists more: some drop out once the derivative is expanded.
        """
        parts = [integral.program.source for integral in self.integrals] + self._others
        found = [[*extract_coefficients(part), *extract_constants(part)] for part in parts]
        return [item for items in found for item in items]

    @property
    def within_cells(self) -> bool:
        """Whether all integrals are in :attr:`integrals`. Others may couple neighbouring cells."""
        return not self._others

    @property
    def fields_with_flux(self) -> set[Field]:
        """The test fields that a ``dx`` term differentiates, or all if there are ``dS`` terms."""
        found = fields(self.spaces[0].ufl_element())
        if not self.within_cells:
            return set(found)
        tests = [key[0] for i in self.integrals if i.volume for key in i.program.outputs]
        return {f for f in found if any(v.derivative and v.component in f.slots for v in tests)}

    @property
    def has_gradients(self) -> bool:
        """Whether a ``dx`` or ``ds`` integrand differentiates an argument or a function."""
        return any(integral.has_gradients for integral in self.integrals)

    @cached_property
    def has_gradient_in_flux(self) -> bool:
        """Whether the gradient of a known function multiplies that of the test function."""
        fluxes = (i.program.only(lambda key: key[0].derivative) for i in self.integrals)
        return any(flux.differentiated for flux in fluxes)

    @property
    def depends_on_jumps(self) -> bool:
        """Whether the symmetric form's terms depend on the jumps across an interface."""
        return self.has_gradients or not all(integral.volume for integral in self.integrals)

    @cached_property
    def loaded_facets(self) -> dict[int, Array]:
        """For each test component, a mask of the exterior facets with a flux or a ``ds`` term."""
        found: dict[int, Array] = {}
        for integral in self.integrals:
            for test, *_ in integral.program.outputs:
                if test.derivative or not integral.volume:
                    found[test.component] = integral.mask | found.get(test.component, False)
        return found

    @property
    def crosses(self) -> bool:
        """Whether the form couples the two sides of a cut."""
        return any(integral.program.crosses for integral in self.integrals)

    @property
    def covers_all_cells(self) -> bool:
        """Whether assembling the form sets an entry for each pair of dofs in each cell."""
        if self.tensor_integrals and any(V.ufl_element().is_mixed for V in self.spaces):
            return False
        return any(integral.volume and integral.cells is None for integral in self.integrals)

    @cached_property
    def tensor_integrals(self) -> list[Integral]:
        """The integrals that this package assembles from reference tensors, without FFCx."""
        if not self.spaces:
            return []
        is_piola = len(self.spaces) == 2 and piola_fields(self.spaces[0].ufl_element())
        takes = piola_tensors.takes if is_piola else integrands.takes
        return [integral for integral in self.integrals if takes(integral, self.spaces)]

    @cached_property
    def cell_vectors(self) -> CellVectors:
        """For a linear form, the assembler of the integrals in :attr:`tensor_integrals`."""
        return CellVectors(self.spaces[0], self.tensor_integrals)

    @cached_property
    def interior(self) -> fem.Form | None:
        """All integrals over the straight mesh, compiled by FFCx, or ``None`` if there are none."""
        return self._compiled(self.integrals)

    @cached_property
    def rest(self) -> fem.Form | None:
        """The compiled form of :attr:`interior`, without the :attr:`tensor_integrals`."""
        if not self.tensor_integrals:
            return self.interior
        return self._compiled([i for i in self.integrals if i not in self.tensor_integrals])

    def _compiled(self, integrals: list[Integral]) -> fem.Form | None:
        form = for_ffcx(integrals, self._others, self.boundary.mesh)
        return None if form is None else self._compiler(form)
