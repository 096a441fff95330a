"""The reactions of a solved problem, computed with the coefficients that it was solved with."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy.typing as npt
import ufl
from dolfinx import fem

from .._assembly import reactions
from .._assembly.analysis.blocks import Bilinear, Linear, as_list, as_table, is_zero, nonzero
from .._assembly.forms import ExtendedForm
from .._assembly.symmetric import reactions as symmetric_reactions
from .._assembly.terms.measures import Place
from .._boundary.facets import facet_mask
from .._support.arrays import Array
from .._support.parallel import collective
from .._support.points import checked_point
from .equations import Equations


class Reaction:
    """Computes the reactions of a solved problem. All methods are collective.

    Args:
        equations: The problem's spaces and conditions.
        residual: For each block, the forms that add up to the residual. A bilinear form is applied
            to the solution. Each is compiled separately, to keep the quadrature of the solve.
    """

    def __init__(self, equations: Equations, residual: Sequence[Sequence[ufl.Form | None]]) -> None:
        self._equations = equations
        self._system = equations.system
        self._residual = residual
        self._forms: dict[int, list[ExtendedForm]] = {}
        self._solution: list[fem.Function] = []
        self._data: dict[fem.Function | fem.Constant, Array] = {}

    def remember(self, rank: int) -> None:
        """Copy the coefficients and constants of the forms with ``rank`` arguments.

        Call this when those forms are assembled. A time loop may overwrite its old solution before
        it asks for a reaction.
        """
        for form in nonzero(self._residual):
            if len(form.arguments()) == rank:
                data = (*form.coefficients(), *form.constants())
                self._data |= {item: _values(item).copy() for item in data}

    def __call__(
        self,
        x: PETSc.Vec,
        facets: npt.ArrayLike,
        V: fem.FunctionSpace | None,
        about: npt.ArrayLike | None,
    ) -> Array | float | complex:
        """Compute the reaction of the solution ``x``, with the remembered coefficients."""
        self._solution = self._solution or [fem.Function(space) for space in self._system.spaces]
        self._system.layout.assign(x, self._solution)
        current = {item: _values(item).copy() for item in self._data}
        try:
            for item, values in self._data.items():
                _values(item)[...] = values
            with self._equations.setting.essentials.log.replaying():
                return self._total(facets, V, about)
        finally:
            for item, values in current.items():
                _values(item)[...] = values

    def _on_solution(self, form: ufl.Form, block: int) -> ufl.Form:
        """Replace the trial function of a form, if it has one, by that block of the solution."""
        trial = form.arguments()[1:]
        return ufl.replace(form, {trial[0]: self._solution[block]}) if trial else form

    def _total(
        self, facets: npt.ArrayLike, V: fem.FunctionSpace | None, about: npt.ArrayLike | None
    ) -> Array | float | complex:
        system = self._system
        assembler = self._equations.assembler
        setting = replace(self._equations.setting, natural="conservative", place=Place.SURFACE)
        mask = facet_mask(setting.measures.facets.mesh, facets)
        block, components, shape = reactions.select(system, mask, V)
        rows = system.rows[block]
        with collective(system.comm):
            point = None if about is None else _pivot(about, shape, rows.V.mesh.geometry.dim)
        if block not in self._forms:
            residual = enumerate(self._residual[block])
            forms = [self._on_solution(form, j) for j, form in residual if not is_zero(form)]
            prepared = [self._equations.prepared(form, block) for form in forms]
            known = setting.essentials
            solved = *known.unknowns, *zip(self._solution, system.spaces, strict=True)
            setting = replace(setting, essentials=replace(known, unknowns=solved))
            extend = partial(assembler.extended, setting=setting, rows=rows, all_rows=True)
            self._forms[block] = list(map(extend, prepared))
        totals = symmetric_reactions.totals if system.is_symmetric_form else reactions.totals
        result = totals(self._forms[block], setting, rows, components, mask, point)
        if point is not None:
            return _moment(result)
        return result.reshape(shape) if shape else result.item()


def _pivot(about: npt.ArrayLike, shape: tuple[int, ...], gdim: int) -> Array:
    """Check the point of a moment, and that a field of this shape has one."""
    if shape != (gdim,):
        raise ValueError(
            f"A moment needs a field of the shape ({gdim},), such as a displacement, but this one "
            f"has the shape {shape}. Leave about= out, or choose the whole vector field with V=."
        )
    return checked_point("about", about, gdim)


def _moment(products: Array) -> Array | float | complex:
    """Return ``∫ r × t``, given ``∫ t ⊗ r``. In 2D it is a number."""
    skew = products - products.T
    return skew[1, 0].item() if len(skew) == 2 else skew[[2, 0, 1], [1, 2, 0]]


def _values(item: fem.Function | fem.Constant) -> Array:
    return item.x.array if isinstance(item, fem.Function) else item.value


def linear_residual(a: Bilinear, L: Linear) -> list[list[ufl.Form | None]]:
    """Return, for each block row, the forms that add up to ``a(u, v) − L(v)``."""
    right = [-forms[0] if forms else None for forms in map(nonzero, as_list(L))]
    return [[*row, L_i] for row, L_i in zip(as_table(a), right, strict=True)]
