"""Read a UFL form: what it integrates, where, and whether it extends to the true boundary."""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import has_type

from ..._boundary.facets import Facets
from ..._boundary.interfaces.split_meshes import remedy_for_mixing
from ..._boundary.record import BoundaryRecord
from ..._extension.fields import piola_fields
from ..._pointwise import ACROSS, Program
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from . import coverage, interior_facets
from .sampling import Sampling, check_quadrature_elements, sampling_of, uses_quadrature_elements
from .subdomains import SubdomainData, data_of, tagged_cells, tagged_facets

_KINKS = ufl.classes.Abs, ufl.classes.Conditional, ufl.classes.MaxValue, ufl.classes.MinValue
_UNKNOWN_ELSEWHERE = (
    "Build the spaces of all unknowns on boundary.mesh. Only coefficients may be on a submesh or "
    "on the parent mesh."
)
_FUNCTION_ELSEWHERE = (
    "That is allowed only for the coefficients of a form that is given entity_maps. Interpolate it "
    "on boundary.mesh. For the solution from converge, use the boundary of the result's `data`."
)
_MEASURE_ELSEWHERE = (
    "Create the measure with domain=boundary.mesh, and use a tag to restrict it to the cells or "
    "facets of a submesh."
)


@dataclass(frozen=True, eq=False)
class Integral:
    """The ``dx`` integrals, or the ``ds`` integrals, of a form with one subdomain and one rule.

    A ``dS`` integral over a cut counts as two ``ds`` integrals, one on each side. Each has the
    terms whose test function is on that side.

    Attributes:
        volume: Whether they are ``dx`` integrals.
        program: The integrand.
        mask: Which exterior facets belong to the subdomain, or for ``dx`` to its cells.
        cells: For ``dx(tag)``, a mask of the cells that have the tag.
        inner: For ``ds`` over a list of entities, the ``(cell, local facet)`` pairs of any interior
            facets in that list.
        parts: The integrals as the user wrote them.
        estimated: UFL's estimate of the integrand's degree.
        requested: The quadrature degree that the user asked for, or zero.
        sampling: For ``dx``, the rule of its quadrature elements, or else the rule that the user
            asked for, if any.
        finest: Whether its terms on the true boundary use the highest quadrature degree, whatever
            the integrand. Terms that cancel at each point then cancel to round-off.
    """

    volume: bool
    program: Program
    mask: Array
    cells: Array | None
    inner: Array | None
    parts: tuple[ufl.classes.Integral, ...]
    estimated: int
    requested: int
    sampling: Sampling | None
    finest: bool = False

    @property
    def has_gradients(self) -> bool:
        """Whether the integrand differentiates an argument or a function."""
        jets = (jet for key in self.program.outputs for jet in key)
        return any(jet.derivative for jet in jets) or bool(self.program.differentiated)

    @property
    def is_on_cut(self) -> bool:
        """Whether it is one side of a ``dS`` integral."""
        return self.parts[0].integral_type() == "interior_facet"

    def tested_with(self, components: Container[int]) -> Program:
        """Return the part of the integrand that multiplies these test function components."""
        return self.program.only(lambda key: key[0].component in components)

    def surface_degree(self, k: int) -> int:
        """Return the quadrature degree on a facet, for elements of degree ``k``."""
        least = 2 * k + (8 if self.finest else 2)
        if self.volume:
            return least
        return max(2 * k, self.requested or np.clip(self.estimated, least, 2 * k + 8))


def read_form(
    form: ufl.Form, boundary: BoundaryRecord, entity_maps: coverage.EntityMaps = None
) -> tuple[list[Integral], list[ufl.classes.Integral]]:
    """Return a form's nonzero ``dx`` and ``ds`` integrals, and its other integrals. Collective.

    Args:
        form: The form.
        boundary: The true boundary of the mesh that the form is integrated over.
        entity_maps: The maps between that mesh and the meshes of the form's coefficients.
    """
    facets = boundary.facets
    _check_spaces(form, facets.mesh)
    has_quadrature_elements = uses_quadrature_elements(form)
    groups: dict[Hashable, list[ufl.classes.Integral]] = defaultdict(list)
    others = []
    on_cuts = []
    listed: list[tuple[int, Array]] = []
    for integral in form.integrals():
        if has_quadrature_elements:
            check_quadrature_elements(integral)
        kind = integral.integral_type()
        data = data_of(integral, form)
        if kind in ("cell", "exterior_facet"):
            groups[_group_of(integral, data)].append(integral)
            continue
        integral = integral.reconstruct(subdomain_data=data)
        if (expanded := expand_derivatives(ufl.Form([integral]))).empty():
            continue
        if kind == "interior_facet":
            if boundary.split is not None:
                on_cuts += _read_cut(integral, form, boundary, entity_maps)
                if (integral := interior_facets.straight_part(integral, boundary, listed)) is None:
                    continue
            _require_ghosts(facets.mesh)
        coverage.check_other(
            integral.reconstruct(expanded.integrals()[0].integrand()), facets, entity_maps
        )
        others.append(integral)
    integrals = [_read(parts, form, facets, entity_maps) for parts in groups.values()] + on_cuts
    return [integral for integral in integrals if integral.program.outputs], others


def _group_of(integral: ufl.classes.Integral, data: SubdomainData | None) -> Hashable:
    """Return a key that is equal for integrals with the same type, subdomain and rule."""
    kind = integral.integral_type()
    options = integral.metadata()
    if kind == "exterior_facet":
        _require_default_rule(integral)
    names = sorted(name for name in options if name.startswith("quadrature"))
    rule = tuple((name, np.asarray(options[name]).tobytes()) for name in names)
    subdomain = integral.subdomain_id()
    return kind, subdomain, None if subdomain == "everywhere" else id(data), rule


def _read(
    parts: list[ufl.classes.Integral],
    form: ufl.Form,
    facets: Facets,
    entity_maps: coverage.EntityMaps,
) -> Integral:
    """Combine one group of UFL integrals into an :class:`Integral`. Collective."""
    first = parts[0]
    integrand = sum(part.integrand() for part in parts)
    program = Program.of_integrand(integrand)
    _check_program(program, len(form.arguments()))
    volume = first.integral_type() == "cell"
    where = (first.subdomain_id(), data_of(first, form))
    cells = inner = sampling = None
    if volume:
        cells = tagged_cells(facets, *where)
        mask = np.ones(len(facets), dtype=bool) if cells is None else cells[facets.cells]
        sampling = sampling_of(integrand, first.metadata(), facets.tdim)
        coverage.check_cells(program, cells, facets, entity_maps)
    else:
        mask, inner = tagged_facets(facets, *where)
        coverage.check_facets(program, mask, inner, facets, entity_maps)
    degrees = _degrees(first, program)
    finest = _is_upwinded(integrand)
    return Integral(volume, program, mask, cells, inner, tuple(parts), *degrees, sampling, finest)


def _is_upwinded(integrand: ufl.classes.Expr) -> bool:
    """Return whether an integrand may have a kink where inflow changes to outflow.

    No quadrature rule is exact for such a kink. The matching terms in the bilinear and the linear
    form cancel only if both use the same quadrature points.
    """
    kinked = any(has_type(integrand, kind) for kind in _KINKS)
    return kinked and has_type(integrand, ufl.classes.FacetNormal)


def _read_cut(
    integral: ufl.classes.Integral,
    form: ufl.Form,
    boundary: BoundaryRecord,
    entity_maps: coverage.EntityMaps,
) -> list[Integral]:
    """Return the part of a ``dS`` integral on the cut, as one integral for each side. Collective.

    The list is empty if the integral covers no cut facet.
    """
    facets = boundary.facets
    integrand = integral.integrand()
    found = []
    covered = interior_facets.cut_sides(
        boundary, integral.subdomain_id(), integral.subdomain_data()
    )
    if not anywhere(facets.mesh.comm, covered):
        return []
    _require_default_rule(integral)
    for side, sign in (("+", 1), ("-", -1)):
        program = Program.of_integrand(integrand, side)
        mask = covered & (facets.side == sign)
        coverage.check_facets(program, mask, None, facets, entity_maps)
        program = _tested_on_its_side(program, first=sign > 0)
        _check_program(program, len(form.arguments()))
        degrees = _degrees(integral, program)
        found.append(Integral(False, program, mask, None, None, (integral,), *degrees, None))
    return found


def _tested_on_its_side(program: Program, *, first: bool) -> Program:
    """Keep the terms whose test function is on this side of the cut.

    A functional has no test function, and is kept on the ``first`` side only.
    """
    return program.only(lambda key: key[0].number != ACROSS[0] if key else first)


def _degrees(integral: ufl.classes.Integral, program: Program) -> tuple[int, int]:
    """Return :attr:`Integral.estimated` and :attr:`Integral.requested`."""
    estimated = estimate_total_polynomial_degree(program.source) if program.outputs else 0
    return estimated, max(integral.metadata().get("quadrature_degree", 0), 0)


def _require_default_rule(integral: ufl.classes.Integral) -> None:
    if (rule := integral.metadata().get("quadrature_rule", "default")) != "default":
        raise NotImplementedError(
            f'The quadrature rule "{rule}" is not supported in ds integrals, or in dS integrals '
            "over a curved interface. Remove quadrature_rule from the measure's metadata, and set "
            "only quadrature_degree."
        )


def differentiates_on_boundary(forms: Sequence[ufl.Form], boundary: BoundaryRecord) -> bool:
    """Return whether a ``ds`` term of any form differentiates the test function.

    On a cut mesh, ``dS`` terms count too.
    """
    kinds = {"exterior_facet": None} | ({"interior_facet": "+"} if boundary.interface else {})
    return any(
        key and key[0].derivative
        for form in forms
        for kind, side in kinds.items()
        for integral in form.integrals_by_type(kind)
        for key in Program.of_integrand(integral.integrand(), side).outputs
    )


def for_ffcx(
    integrals: Iterable[Integral], others: list[ufl.classes.Integral], msh: mesh.Mesh
) -> ufl.Form | None:
    """Return the form of all integrals over the straight mesh, for FFCx to compile.

    Each subdomain is given as an explicit list of entities. DOLFINx then integrates over exactly
    the cells that the slivers belong to, whichever tags each measure came with.
    """
    owned = msh.topology.index_map(msh.topology.dim).size_local
    parts = []
    cells: list[tuple[int, Array]] = []
    facets: list[tuple[int, Array]] = []
    for integral in integrals:
        if not integral.volume and integral.inner is None:
            continue
        listed, entities = (cells, integral.cells) if integral.volume else (facets, integral.inner)
        number: int | str = "everywhere"
        if entities is not None:
            entities = np.flatnonzero(entities[:owned]) if integral.volume else entities.ravel()
            number = len(listed) + 1
            listed.append((len(listed) + 1, entities.astype(np.int32)))
        parts += [p.reconstruct(subdomain_id=number, subdomain_data=listed) for p in integral.parts]
    return ufl.Form(parts + others) if parts or others else None


def check_functions(functions: Iterable[Any], msh: mesh.Mesh) -> None:
    """Raise if a function or argument cannot be extended from the cells of ``msh``. Collective."""
    for function in functions:
        V = function.ufl_function_space()
        unknown = isinstance(function, ufl.Argument)
        if not isinstance(V, fem.FunctionSpace) or V.mesh.ufl_domain() != msh.ufl_domain():
            what = "A test or trial function" if unknown else "A function"
            remedy = _UNKNOWN_ELSEWHERE if unknown else _FUNCTION_ELSEWHERE
            raise _elsewhere(what, V.ufl_domain(), msh, remedy)
        if piola_fields(V.ufl_element()):
            V.mesh.topology.create_entity_permutations()  # done now, because it is collective
        if unknown and V.ufl_element().has_custom_quadrature:
            raise NotImplementedError(
                "Quadrature elements can be coefficients, but not test or trial functions. To fill "
                "such a Function, call q.interpolate(fem.Expression(f, points)) with the "
                "quadrature points of its element, or compute the projection with DOLFINx's own "
                "forms."
            )


def _check_spaces(form: ufl.Form, msh: mesh.Mesh) -> None:
    """Check that the arguments and measures are on ``msh``. Only coefficients may be elsewhere."""
    check_functions(form.arguments(), msh)
    for u in form.coefficients():
        check_functions([u], u.function_space.mesh if isinstance(u, fem.Function) else msh)
    for integral in form.integrals():
        if integral.ufl_domain() != msh.ufl_domain():
            raise _elsewhere("A measure", integral.ufl_domain(), msh, _MEASURE_ELSEWHERE)


def _elsewhere(what: str, domain: ufl.Mesh, msh: mesh.Mesh, remedy: str) -> ValueError:
    """Return the error for an object that is on another mesh than the boundary."""
    if (other := domain.ufl_cargo()) is not None:
        remedy = remedy_for_mixing(other.topology, msh.topology, remedy)
    return ValueError(f"{what} belongs to another mesh than the boundary. {remedy}")


def _require_ghosts(msh: mesh.Mesh) -> None:
    """Raise if the mesh is distributed without the ghost cells that ``dS`` needs. Collective."""
    ghosts = anywhere(msh.comm, msh.topology.index_map(msh.topology.dim).num_ghosts)
    if anywhere(msh.comm, len(msh.topology.interprocess_facets())) and not ghosts:
        raise ValueError(
            "dS integrals on several ranks need ghost cells. Read the mesh with "
            "partitioner=mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)."
        )


def _check_program(program: Program, rank: int) -> None:
    """Raise unless each term has each argument once, and at most first test derivatives."""
    for key in program.outputs:
        if [min(jet.number, 1) for jet in key] != list(range(rank)):
            raise ValueError(
                "Each term of a form must contain the test function, and in a bilinear form the "
                "trial function, exactly once. Split a residual with ufl.lhs and ufl.rhs, and a "
                "block form with ufl.extract_blocks."
            )
        if key and len(key[0].derivative) > 1:
            raise NotImplementedError(
                "Fourth-order forms, and others with second derivatives of the test function, are "
                "not supported. Write the problem as a system of second-order equations."
            )
