"""Check that coefficients on a submesh or parent mesh have values wherever they are integrated.

DOLFINx does not check this.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ..._boundary.facets import Facets
from ..._extension import submeshes
from ..._extension.fields import piola_fields
from ..._pointwise import Program
from ..._support.arrays import Array
from ..._support.parallel import total
from .subdomains import interior_sides

EntityMaps = Sequence[mesh.EntityMap] | None


def check_cells(
    program: Program, cells: Array | None, facets: Facets, entity_maps: EntityMaps
) -> None:
    """Check a ``dx`` integrand on the masked cells, or on all cells for ``None``. Collective."""
    msh = facets.mesh
    owned = msh.topology.index_map(facets.tdim).size_local
    covered = np.arange(owned) if cells is None else np.flatnonzero(cells[:owned])
    for u in _linked(program.terminals, msh, entity_maps):
        if submeshes.on_facets(u, msh):
            raise ValueError(
                f"The Function {u.name!r} is on a mesh of facets, so it has no values in a dx "
                "integral. Integrate it with ds(tag) of boundary.mesh."
            )
        _require(u, msh, submeshes.cells_of(u, msh, covered), "dx", "cells")


def check_facets(
    program: Program, mask: Array, inner: Array | None, facets: Facets, entity_maps: EntityMaps
) -> None:
    """Check a ``ds`` integrand on the masked exterior facets. Collective.

    ``inner`` lists any interior facets that the integral covers too, as ``(cell, local facet)``
    pairs.
    """
    msh = facets.mesh
    pairs = np.column_stack([facets.cells, facets.local])[mask]
    cells, local = (pairs if inner is None else np.vstack([pairs, inner])).T
    for u in _linked(program.terminals, msh, entity_maps):
        if submeshes.on_facets(u, msh) and piola_fields(u.ufl_element()):
            raise NotImplementedError(
                f"The Function {u.name!r} is in an H(curl) or H(div) space on a mesh of facets, "
                "which is not supported. Interpolate it into a DG space of vectors on that mesh."
            )
        if submeshes.on_facets(u, msh) and u in program.differentiated:
            raise NotImplementedError(
                f"The form differentiates the Function {u.name!r}, which is on a mesh of facets. "
                "That is not supported. Interpolate its gradient into a Function on that mesh, and "
                "use that Function in the form."
            )
        _require(u, msh, submeshes.cells_of(u, msh, cells, local), "ds", "facets")


def check_other(integral: ufl.classes.Integral, facets: Facets, entity_maps: EntityMaps) -> None:
    """Check an integral other than ``dx`` or ``ds``, with expanded derivatives. Collective."""
    msh = facets.mesh
    integrand = integral.integrand()
    if not (functions := _linked(extract_coefficients(integrand), msh, entity_maps)):
        return
    if integral.integral_type() != "interior_facet":
        raise NotImplementedError(
            f"The Function {functions[0].name!r} is on another mesh than the boundary, which is "
            "supported only in dx, ds and dS integrals. Interpolate it on boundary.mesh."
        )
    used: dict[fem.Function, set[int]] = defaultdict(set)
    for e in unique_pre_traversal(integrand):
        if isinstance(e, ufl.classes.Restricted):
            for u in extract_coefficients(e):
                used[u].add("+-".index(e.side()))
    sides = interior_sides(facets, integral.subdomain_id(), integral.subdomain_data())
    for u in functions:
        found = [submeshes.cells_of(u, msh, *sides[:, side].T) for side in used[u] or {0}]
        _require(u, msh, np.min(found, axis=0), "dS", "facets")


def _linked(
    terminals: Iterable[ufl.classes.Terminal], msh: mesh.Mesh, entity_maps: EntityMaps
) -> list[fem.Function]:
    """Link the meshes of the functions that are not on ``msh``, and return those functions.

    The order of the functions is the same on all ranks. Collective.
    """
    functions = []
    for terminal in dict.fromkeys(terminals):
        if isinstance(terminal, fem.Function) and not submeshes.lives_on(terminal, msh):
            functions.append(terminal)
        elif isinstance(terminal, ufl.classes.GeometricQuantity):
            domain = ufl.domain.extract_unique_domain(terminal)
            if domain.topological_dimension != msh.topology.dim:
                raise ValueError(
                    f"The form contains the {type(terminal).__name__} of a mesh whose dimension "
                    f"differs from that of boundary.mesh. Create the {type(terminal).__name__} "
                    "from boundary.mesh instead."
                )
    functions.sort(key=lambda u: u.count())
    for u in {u.function_space.mesh.ufl_domain(): u for u in functions}.values():
        submeshes.link(u, msh, entity_maps)
    return functions


def _require(u: fem.Function, msh: mesh.Mesh, found: Array, measure: str, entities: str) -> None:
    """Raise if ``u`` has no cell (``found < 0``) at any of the integrated entities. Collective."""
    if missing := total(msh.comm, found < 0):
        raise ValueError(
            f"The Function {u.name!r} does not cover its {measure} integral: its submesh lacks "
            f"{missing} of the {total(msh.comm, len(found))} {entities}. Integrate over "
            f"{measure}(tag), with the tag of the submesh's {entities}."
        )
