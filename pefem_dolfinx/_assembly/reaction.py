"""The flux or force on constrained facets, from the residual.

The conservative residual of a constrained row is ``∫ (σ·n + b) φ`` over the constrained facets
around its node, and is more accurate than that integral taken directly. A node on the rim of the
requested facets also sees their neighbours. So each facet is given its direct integral, and the
small remainder is shared among the facets at the node. Reactions then add up exactly.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from .._boundary.facets import facet_mask
from .._extension.fields import fields
from .._support.arrays import Array
from .._support.parallel import anywhere, collective, gathered, total
from .conditions.parts import components_of
from .forms import ExtendedForm
from .system import System, is_zero
from .terms import natural
from .terms.measures import Place
from .terms.term import Term


class Reaction:
    """Reactions of a solved problem. All methods are collective.

    Args:
        system: The problem's spaces and conditions.
        residual: For each block, forms that add up to the residual; a bilinear one acts on the
            solution. They are compiled apart, so that each keeps the quadrature of the solve.
    """

    def __init__(self, system: System, residual: Sequence[Sequence[Any]]) -> None:
        self._system, self._residual = system, residual
        self._forms: dict[int, list[ExtendedForm]] = {}
        self._solution: list[fem.Function] = []
        self._data: dict[Any, Array] = {}

    def remember(self, rank: int) -> None:
        """Copy the functions and constants of the forms of one rank, as they are assembled.

        A time loop overwrites its old solution before it asks for a reaction.
        """
        for form in (form for forms in self._residual for form in forms if not is_zero(form)):
            if len(form.arguments()) == rank:
                data = (*form.coefficients(), *form.constants())
                self._data |= {item: _values(item).copy() for item in data}

    def __call__(self, x: PETSc.Vec, facets: Any, V: fem.FunctionSpace | None) -> Any:
        """The reaction of the solution ``x``."""
        self._solution = self._solution or [fem.Function(space) for space in self._system.spaces]
        self._system.layout.assign(x, self._solution)
        current = {item: _values(item).copy() for item in self._data}
        try:
            for item, values in self._data.items():
                _values(item)[...] = values
            return self._total(facets, V)
        finally:
            for item, values in current.items():
                _values(item)[...] = values

    def _on_solution(self, form: ufl.Form, block: int) -> ufl.Form:
        trial = form.arguments()[1:]
        return ufl.replace(form, {trial[0]: self._solution[block]}) if trial else form

    def _total(self, facets: Any, V: fem.FunctionSpace | None) -> Any:
        system, k = self._system, self._system.setting.k
        mask = facet_mask(system.setting.measures.facets.mesh, facets)
        block, components, shape = self._select(mask, V)
        rows = system.rows[block]
        if block not in self._forms:
            setting = replace(system.setting, natural="conservative", place=Place.SURFACE)
            self._forms[block] = [
                ExtendedForm(
                    system.renumbered(self._on_solution(form, j), block),
                    setting,
                    rows,
                    all_rows=True,
                )
                for j, form in enumerate(self._residual[block])
                if not is_zero(form)
            ]
        integrals = [integral for form in self._forms[block] for integral in form.integrals]
        system.setting.measures.fits.load(f for form in self._forms[block] for f in form.functions)
        residual = self._assemble(block, self._forms[block], [])
        result = []
        for component in components:
            held, slipping = rows.held[component], np.zeros_like(mask)
            direct, wanted = [], []
            for integral in integrals:
                program = integral.tested_with([component])
                on = integral.mask & mask
                # σ·n is integrated where it is unknown. Elsewhere it is −b.
                term = natural.traction(integral, program, integral.mask & held, Place.SURFACE, k)
                direct.append(term)
                if integral.volume:
                    wanted.append(replace(term, index=np.flatnonzero(on & held)))
                else:
                    wanted.append(replace(term, index=np.flatnonzero(on & ~held), sign=-1.0))
                for part in rows.slips:
                    if component in part.components:
                        slipping |= part.mask
                        where = on & part.mask & ~held
                        term = natural.slip(integral, part.components, where, Place.SURFACE, k)
                        wanted.append(replace(term, sign=1.0))
            constrained = held | slipping
            around = rows.sum([(rows.facet_dofs(component, constrained), 1.0)])
            share = rows.sum([(rows.facet_dofs(component, constrained & mask), 1.0)])
            remainder = residual - self._assemble(block, [], direct)
            on_facets = rows.sum([(rows.facet_dofs(component, mask), 1.0)]) > 0
            values = self._assemble(block, [], wanted) * on_facets
            values += remainder * share / np.maximum(around, 1)
            result.append(total(system.comm, values[: rows.owned]))
        return np.reshape(result, shape) if shape else result[0].item()

    def _assemble(self, block: int, forms: list[ExtendedForm], terms: list[Term]) -> Array:
        system, r = self._system, self._system.zeros(block)
        with collective(system.comm):
            for form in forms:
                form.add_vector(r.array)
            for term in terms:
                term.add_to(r.array, [system.spaces[block]], system.setting.measures)
        return gathered(r).copy()

    def _select(
        self, mask: Array, V: fem.FunctionSpace | None
    ) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
        """The block, the components and the value shape of the field that is asked for."""
        system, found = self._system, []
        for block, (space, rows) in enumerate(zip(system.spaces, system.rows, strict=True)):
            if V is not None:
                if space.contains(V):
                    found.append((block, components_of(space, V), tuple(V.value_shape)))
                continue
            for field in fields(space.ufl_element()):
                slips = [part.mask for part in rows.slips if part.field is field]
                if anywhere(system.comm, np.vstack([rows.held[list(field.slots)], *slips]) & mask):
                    found.append((block, tuple(field.slots), field.shape))
        if len(found) == 1:
            return found[0]
        if V is not None:
            raise ValueError("V is not a space of this problem. Pass one, or a subspace W.sub(i).")
        if found:
            raise ValueError("Several fields are constrained on these facets. Choose one with V=.")
        raise ValueError(
            "No Dirichlet or slip condition holds on these facets, so there is no reaction. "
            "Integrate the flux there with pefem_dolfinx.integrate."
        )


def _values(item: fem.Function | fem.Constant) -> Array:
    return item.x.array if isinstance(item, fem.Function) else item.value


def linear_residual(a: Any, L: Any) -> list[list[Any]]:
    """The forms of ``a(u, v) − L(v)``, block by block."""
    rows, right = (a, L) if isinstance(a, Sequence) else ([[a]], [L])
    return [[*row, None if is_zero(L_i) else -L_i] for row, L_i in zip(rows, right, strict=True)]
