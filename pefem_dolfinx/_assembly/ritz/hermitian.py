"""Decide whether a bilinear form is Hermitian, from the present values of its coefficients."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from typing import NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem

from ..._extension.fields import PiolaField, fields
from ..._extension.jets import Jets
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._pointwise import ACROSS, Jet, Program, Values
from ..._support import simplex
from ..._support.arrays import chunks
from ..._support.parallel import anywhere, collective
from ..interior.cells import field_dofs
from ..matrix import Forms
from ..terms.measures import Measures, Place, Rule
from .integrand import (
    BlockIntegral,
    Integrand,
    at_facets,
    block_integrals,
    covered_facets,
    face_batches,
    summed,
    unfitted_measures,
)
from .polynomials import Span, first_components
from .straight import has_straight_terms, straight_terms

_TOLERANCE = 1e-11
_CELLS_AT_ONCE = 4096
_DEGREE = 2  # the degree of the rules at whose points the coefficients are compared


class _Index(NamedTuple):
    """A row or a column of a matrix of coefficients. Those of one ``group`` have the same unit."""

    group: Hashable
    member: Hashable


_Entries: TypeAlias = dict[tuple[_Index, _Index], Values]


def is_hermitian(forms: Forms) -> bool:
    """Return whether a bilinear form or a block of them is symmetric, or Hermitian. Collective.

    The coefficient of each product of a test and a trial derivative is compared with that of the
    transposed product, in every cell and on every facet. So the answer depends neither on how the
    integrand is written, nor on the units of lengths and components. A form that is symmetric only
    after an integration by parts does not count.
    """
    by_block = {i: V for at, form in forms.items() for i, V in zip(at, form.spaces, strict=True)}
    if not by_block:
        return True
    # Number the blocks without those whose row and column are empty.
    number = {i: position for position, i in enumerate(by_block)}
    forms = {(number[i], number[j]): form for (i, j), form in forms.items()}
    spaces = list(by_block.values())
    comm = spaces[0].mesh.comm
    measures = unfitted_measures(forms)
    stored = _stored_components(spaces)
    surface = _whole_integrands(block_integrals(forms, spaces, volume=False), measures)
    with collective(comm):
        integrands = chain(_in_cells(forms, spaces), _on_facets(surface, measures))
        differs = any(_differs_from_adjoint(_entries(each, stored)) for each in integrands)
    if anywhere(comm, differs):
        return False
    if not any(has_straight_terms(form.prepared) for form in forms.values()):
        return True
    return not anywhere(comm, _differs_from_adjoint(_straight_entries(forms, spaces)))


def _stored_components(spaces: Sequence[fem.FunctionSpace]) -> list[int]:
    """Map each component to the first with the same dofs, as in a symmetric tensor element."""
    stored = []
    for first, V in zip(first_components(spaces), spaces, strict=False):
        for field in fields(V.ufl_element()):
            firsts = {slot: c for c, slot in reversed(field.slots.items())}
            is_piola = isinstance(field, PiolaField)
            stored += [first + (c if is_piola else firsts[at]) for c, at in field.slots.items()]
    return stored


def _in_cells(forms: Forms, spaces: Sequence[fem.FunctionSpace]) -> Iterator[Integrand]:
    """Yield the sum of the ``dx`` integrands at some points of each owned cell."""
    msh = spaces[0].mesh
    tdim = msh.topology.dim
    parts = block_integrals(forms, spaces, volume=True)
    owned = np.arange(msh.topology.index_map(tdim).size_local)
    weights = simplex.barycentric(simplex.quadrature(tdim, _DEGREE)[0])  # (points, vertices)
    for some in chunks(len(owned), _CELLS_AT_ONCE):
        cells = owned[some]
        x = weights @ msh.geometry.x[msh.geometry.dofmaps[0][cells], :tdim]
        masks = [
            np.ones(len(cells), bool) if part.integral.cells is None else part.integral.cells[cells]
            for part in parts
        ]
        terminals = Jets(CellPoints(msh, cells, x.transpose(2, 0, 1)))
        yield summed(zip(parts, masks, strict=True), terminals)


def _whole_integrands(parts: Sequence[BlockIntegral], measures: Measures) -> list[BlockIntegral]:
    """Rejoin the two halves of each ``dS`` integral, on the side ``"+"`` of the cut. Collective."""
    interface = measures.boundary.interface
    found = {}
    for integral, first in parts:
        written = integral.parts[0]
        if interface is not None and written.integral_type() == "interior_facet":
            program = Program.of_integrand(written.integrand(), "+")
            mask = interface.with_twins(integral.mask) & (measures.facets.side > 0)
            integral = replace(integral, program=program, mask=mask)
        found[id(written), first] = BlockIntegral(integral, first)
    return list(found.values())


def _on_facets(parts: Sequence[BlockIntegral], measures: Measures) -> Iterator[Integrand]:
    """Yield the sum of the integrands on the true boundary and on the true interfaces."""
    covered = covered_facets(parts, len(measures.facets))
    rule = Rule(Place.SURFACE, 0, _DEGREE, patch_fitted=False)
    for batch in face_batches(measures, rule, np.flatnonzero(covered)):
        yield at_facets(parts, batch.index, batch.terminals())


def _entries(integrand: Integrand, stored: Sequence[int]) -> _Entries:
    """Index an integrand's coefficients alike for the test and the trial function."""

    def index(jet: Jet) -> _Index:
        is_across = jet.number in ACROSS.values()
        return _Index((stored[jet.component], len(jet.derivative)), (is_across, jet.derivative))

    entries: _Entries = {}
    for (v, u), C in integrand.items():
        key = index(v), index(u)
        entries[key] = entries.get(key, 0.0) + C
    return entries


def _straight_entries(forms: Forms, spaces: Sequence[fem.FunctionSpace]) -> _Entries:
    """Evaluate the terms within the mesh on two random functions of each component. Collective."""
    msh = spaces[0].mesh
    cells = np.arange(len(msh.geometry.dofmaps[0]))
    components = [
        (i, at)
        for i, V in enumerate(spaces)
        for field in fields(V.ufl_element())
        for at in field_dofs(V, field, cells).swapaxes(0, 1)
    ]
    indices = [_Index(*pair) for pair in product(range(len(components)), range(2))]
    random = np.random.default_rng(msh.comm.rank)
    sizes = [len(fem.Function(V).x.array) for V in spaces]
    dofs = [np.zeros((size, len(indices)), dtype=SCALAR) for size in sizes]
    for column, (i, at) in enumerate(each for each in components for _ in range(2)):
        dofs[i][at, column] = random.standard_normal(at.shape)
    matrix = msh.comm.allreduce(straight_terms(forms, Span(spaces, dofs)))
    return dict(zip(product(indices, indices), matrix.ravel(), strict=True))


def _differs_from_adjoint(entries: _Entries) -> bool:
    """Return whether a matrix of coefficients differs from its adjoint at any point.

    A difference is measured against the entries that couple the same two groups, and against the
    geometric mean of those within each of the groups. Both have the unit of the difference.
    """
    sizes: dict[frozenset[Hashable], Values] = {}
    for (row, column), C in entries.items():
        groups = frozenset([row.group, column.group])
        sizes[groups] = np.maximum(sizes.get(groups, 0.0), np.abs(C))
    for (row, column), C in entries.items():
        within = [np.sqrt(sizes.get(frozenset([at.group]), 0.0)) for at in (row, column)]
        size = np.maximum(sizes[frozenset([row.group, column.group])], within[0] * within[1])
        with np.errstate(invalid="ignore"):  # a coefficient may be infinite on an axis
            difference = np.abs(C - np.conj(entries.get((column, row), 0.0)))
        if np.any(difference > _TOLERANCE * size):
            return True
    return False
