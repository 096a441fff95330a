"""Read a UFL form: what it integrates, over which facets, and whether it can be extended."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..._boundary.facets import Facets
from ..._extension.fields import fields
from ..._pointwise import Program
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from .sampling import Sampling, check_quadrature_elements, sampling_of
from .subdomains import data_of, tagged_cells, tagged_facets


@dataclass(frozen=True, eq=False)
class Integral:
    """The ``dx`` or the ``ds`` integrals of a form that share a subdomain.

    Attributes:
        volume: Whether they are ``dx`` integrals.
        program: The integrand.
        mask: The exterior facets of the subdomain, or of its cells.
        cells: For ``dx`` with a tag, which cells have it.
        inner: For ``ds``, the ``(cell, local facet)`` pairs that it lists within the mesh, if any.
        parts: The integrals as the user wrote them.
        estimated: UFL's estimate of the integrand's degree.
        requested: The quadrature degree that the user asked for, or zero.
        sampling: For ``dx``, the rule of its quadrature elements, or else the one that the user
            asked for, if any.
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

    def tested_with(self, components: Container[int]) -> Program:
        """The part of the integrand that holds these components of the test function."""
        return self.program.only(lambda key: key[0].component in components)

    def surface_degree(self, k: int) -> int:
        """The degree of the rule on a facet, for elements of degree ``k``."""
        return max(2 * k, self.requested or np.clip(self.estimated, 2 * k + 2, 2 * k + 8))


def read_form(form: ufl.Form, facets: Facets) -> tuple[list[Integral], list[ufl.classes.Integral]]:
    """The ``dx`` and ``ds`` integrals that are not zero, and the others. Collective."""
    check_functions(form.arguments() + form.coefficients(), facets.mesh)
    if any(domain != facets.mesh.ufl_domain() for domain in form.ufl_domains()):
        raise ValueError(_OTHER_MESH)
    gathered: dict[tuple[Any, ...], list[ufl.classes.Integral]] = {}
    others = []
    stores = any(u.ufl_element().has_custom_quadrature for u in form.coefficients())
    for integral in form.integrals():
        kind, options = integral.integral_type(), integral.metadata()
        if kind == "exterior_facet" and options.get("quadrature_rule", "default") != "default":
            raise NotImplementedError(
                f'The quadrature rule "{options["quadrature_rule"]}" is not supported in ds '
                "integrals. Give a quadrature_degree only."
            )
        if stores:
            check_quadrature_elements(integral)
        data = data_of(integral, form)
        if kind in ("cell", "exterior_facet"):
            rule = tuple(
                (name, np.asarray(options[name]).tobytes())
                for name in sorted(options)
                if name.startswith("quadrature")
            )
            subdomain = integral.subdomain_id()
            tags = None if subdomain == "everywhere" else id(data)
            gathered.setdefault((kind, subdomain, rule, tags), []).append(integral)
        elif not (expanded := expand_derivatives(ufl.Form([integral]))).empty():
            if kind == "interior_facet":
                _check_interior_facets(expanded, facets.mesh)
            others.append(integral.reconstruct(subdomain_data=data))
    integrals = [_read(parts, form, facets) for parts in gathered.values()]
    return [integral for integral in integrals if integral.program.outputs], others


def _read(parts: list[ufl.classes.Integral], form: ufl.Form, facets: Facets) -> Integral:
    """Integrals that share their kind, their subdomain and their rule. Collective."""
    first, integrand = parts[0], sum(part.integrand() for part in parts)
    program = Program.of_integrand(integrand)
    _check_program(program, len(form.arguments()))
    volume, where = first.integral_type() == "cell", (first.subdomain_id(), data_of(first, form))
    cells = inner = sampling = None
    if volume:
        cells = tagged_cells(facets, *where)
        mask = np.ones(len(facets), dtype=bool) if cells is None else cells[facets.cells]
        sampling = sampling_of(integrand, first.metadata(), facets.tdim)
    else:
        mask, inner = tagged_facets(facets, *where)
    estimated = (
        estimate_total_polynomial_degree(expand_derivatives(integrand)) if program.outputs else 0
    )
    requested = max(first.metadata().get("quadrature_degree", 0), 0)
    return Integral(
        volume, program, mask, cells, inner, tuple(parts), estimated, requested, sampling
    )


def differentiates_on_boundary(forms: Any) -> bool:
    """Whether a ``ds`` term of a form, or of nested lists of them, has a test derivative."""
    if isinstance(forms, Sequence):
        return any(map(differentiates_on_boundary, forms))
    return isinstance(forms, ufl.Form) and any(
        key and key[0].derivative
        for integral in forms.integrals_by_type("exterior_facet")
        for key in Program.of_integrand(integral.integrand()).outputs
    )


def for_ffcx(
    integrals: Iterable[Integral], others: list[ufl.classes.Integral], msh: mesh.Mesh
) -> ufl.Form | None:
    """The form of all that is integrated over the straight mesh.

    Subdomains are listed anew, so that DOLFINx takes just the cells that the slivers belong to,
    whatever tags each measure came with.
    """
    owned, parts = msh.topology.index_map(msh.topology.dim).size_local, []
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


_OTHER_MESH = (
    "A function or measure belongs to another mesh than the boundary. Build all spaces on "
    "boundary.mesh; forms that couple meshes or submeshes are not supported."
)


def check_functions(functions: Any, msh: mesh.Mesh) -> None:
    """Refuse functions that cannot be extended from the cells of this mesh."""
    for function in functions:
        V = function.ufl_function_space()
        if not isinstance(V, fem.FunctionSpace) or V.mesh.ufl_domain() != msh.ufl_domain():
            raise ValueError(_OTHER_MESH)
        fields(V.ufl_element())
        if isinstance(function, ufl.Argument) and V.ufl_element().has_custom_quadrature:
            raise NotImplementedError(
                "Quadrature elements can be coefficients, but not test or trial functions. Set "
                "such a function with q.interpolate(fem.Expression(f, points)), with the points of "
                "its element, or project with DOLFINx's own forms."
            )


def _check_interior_facets(form: ufl.Form, msh: mesh.Mesh) -> None:
    trial_fields = [field for u in form.arguments()[1:] for field in fields(u.ufl_element())]
    if any(not field.real and not field.facet_nodes.size for field in trial_fields):
        raise NotImplementedError(
            "Discontinuous trial spaces with dS terms (discontinuous Galerkin methods) are not "
            "supported. Use continuous Lagrange elements."
        )
    ghosts = anywhere(msh.comm, msh.topology.index_map(msh.topology.dim).num_ghosts)
    if anywhere(msh.comm, len(msh.topology.interprocess_facets())) and not ghosts:
        raise ValueError(
            "dS integrals on several ranks need ghost cells. Read the mesh with "
            "partitioner=mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)."
        )


def _check_program(program: Program, rank: int) -> None:
    for key in program.outputs:
        if [jet.number for jet in key] != list(range(rank)):
            raise ValueError(
                "Each term of a form must hold its test and trial function exactly once. Split a "
                "residual with ufl.lhs and ufl.rhs, and a block form with ufl.extract_blocks."
            )
        if key and len(key[0].derivative) > 1:
            raise NotImplementedError(
                "Fourth-order forms, and others with second derivatives of the test function, are "
                "not supported. Write the problem as a system of second-order equations."
            )
