"""Read a UFL form: what it integrates, over which facets, and whether it can be extended."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from .._boundary.facets import Facets, check_tags, tag_values
from .._extension.fields import fields
from .._pointwise import Program
from .._support.arrays import Array
from .._support.parallel import anywhere


@dataclass(frozen=True, eq=False)
class Integral:
    """The ``dx`` or the ``ds`` integrals of a form that share a subdomain.

    Attributes:
        volume: Whether they are ``dx`` integrals.
        program: The integrand.
        mask: The exterior facets of the subdomain, or of its cells.
        cells: For ``dx`` with a tag, which cells have it.
        parts: The integrals as the user wrote them.
        estimated: UFL's estimate of the integrand's degree.
        requested: The quadrature degree that the user asked for, or zero.
    """

    volume: bool
    program: Program
    mask: Array
    cells: Array | None
    parts: tuple[ufl.classes.Integral, ...]
    estimated: int
    requested: int

    def tested_with(self, components: Container[int]) -> Program:
        """The part of the integrand that holds these components of the test function."""
        return self.program.only(lambda key: key[0].component in components)

    def surface_degree(self, k: int) -> int:
        """The degree of the rule on a facet, for elements of degree ``k``."""
        return max(2 * k, self.requested or np.clip(self.estimated, 2 * k + 2, 2 * k + 8))


def read_form(
    form: ufl.Form, facets: Facets, degree: int = 0
) -> tuple[list[Integral], list[ufl.classes.Integral]]:
    """The ``dx`` and ``ds`` integrals that are not zero, and the others. Collective.

    ``degree`` is the quadrature degree of the integrals that name none, or zero.
    """
    check_functions(form.arguments() + form.coefficients(), facets.mesh)
    if any(domain != facets.mesh.ufl_domain() for domain in form.ufl_domains()):
        raise ValueError(_OTHER_MESH)
    gathered: dict[tuple[str, Any, int, int], list[ufl.classes.Integral]] = {}
    others = []
    for integral in form.integrals():
        kind, options = integral.integral_type(), integral.metadata()
        if kind == "exterior_facet" and options.get("quadrature_rule", "default") != "default":
            raise NotImplementedError(
                f'The quadrature rule "{options["quadrature_rule"]}" is not supported in ds '
                "integrals. Give a quadrature_degree only."
            )
        if kind in ("cell", "exterior_facet"):
            requested = max(options.get("quadrature_degree", degree), 0)
            key = kind, integral.subdomain_id(), requested, id(integral.subdomain_data())
            gathered.setdefault(key, []).append(integral)
        elif not (expanded := expand_derivatives(ufl.Form([integral]))).empty():
            if kind == "interior_facet":
                _check_interior_facets(expanded, facets.mesh)
            others.append(integral)
    result = []
    for (kind, subdomain, requested, _), parts in gathered.items():
        integrand = sum(part.integrand() for part in parts)
        program = Program.of_integrand(integrand)
        _check_program(program, len(form.arguments()))
        known = [parts[0].subdomain_data(), *form.subdomain_data()[facets.mesh.ufl_domain()][kind]]
        data = next((d for d in known if d is not None), None)
        mask, cells = _subdomain(facets, kind == "cell", subdomain, data), None
        if kind == "cell":
            mask, cells = mask[facets.cells], None if subdomain == "everywhere" else mask
        if program.outputs:
            estimated = estimate_total_polynomial_degree(expand_derivatives(integrand))
            result.append(
                Integral(kind == "cell", program, mask, cells, tuple(parts), estimated, requested)
            )
    return result, others


def differentiates_on_boundary(forms: Any) -> bool:
    """Whether a ``ds`` term of a form, or of nested lists of them, has a test derivative."""
    if isinstance(forms, Sequence):
        return any(map(differentiates_on_boundary, forms))
    return isinstance(forms, ufl.Form) and any(
        key and key[0].derivative
        for integral in forms.integrals_by_type("exterior_facet")
        for key in Program.of_integrand(integral.integrand()).outputs
    )


def for_ffcx(integrals: Iterable[Integral], others: list[ufl.classes.Integral]) -> ufl.Form | None:
    """The form of the ``dx`` integrals and the others, over the mesh."""
    parts = [part for integral in integrals if integral.volume for part in integral.parts] + others
    return ufl.Form(parts) if parts else None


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


def _subdomain(facets: Facets, volume: bool, subdomain: Any, data: Any) -> Array:
    """The cells, or the exterior facets, that a measure covers. Collective."""
    entities = np.arange(len(facets.mesh.geometry.dofmaps[0])) if volume else facets.indices
    if subdomain == "everywhere":
        return np.ones(len(entities), dtype=bool)
    name, entity = ("dx", "cell") if volume else ("ds", "exterior facet")
    if data is None:
        raise ValueError(
            f"{name}({subdomain}) has no tags to look in. "
            f'Make the measure with ufl.Measure("{name}", domain=msh, subdomain_data=tags).'
        )
    mask = np.zeros(len(entities), dtype=bool)
    for tag in subdomain if isinstance(subdomain, tuple) else (subdomain,):
        if isinstance(data, mesh.MeshTags):
            check_tags(
                f"The subdomain_data of {name}", data, facets.mesh, facets.tdim - (not volume)
            )
            found = tag_values(data, entities, ~tag) == tag
        else:
            listed = np.concatenate([[], *(np.ravel(e) for i, e in data if i == tag)]).astype(int)
            if volume:
                found = np.isin(entities, listed)
            else:
                found = np.isin(facets.cells * 4 + facets.local, listed[::2] * 4 + listed[1::2])
        if not anywhere(facets.mesh.comm, found):
            raise ValueError(
                f"Unknown tag {tag} in {name}({tag}): no {entity} has it. Check the tag against "
                "the measure's subdomain_data."
            )
        mask |= found
    return mask
