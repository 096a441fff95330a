"""The flux or force on constrained facets, computed from the residual.

The conservative residual of a constrained row is ``∫ (σ·n + b) φ`` over the constrained facets
around its node, and is more accurate than the same integral computed directly. But at the edge of
the requested facets, a node's residual also includes neighbouring facets. So each facet gets its
directly computed integral, and the small remainder of the residual is shared among the facets at
the node. The reactions of adjacent sets of facets then add up exactly.

For a moment, each node's share is weighted with its lever arm.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from .._extension.fields import PiolaField, field_of, fields
from .._support import simplex
from .._support.arrays import Array
from .._support.parallel import anywhere, collective
from .analysis.integrals import Integral
from .conditions.constraints import Constraints
from .conditions.parts import components_of
from .forms import ExtendedForm, Setting, terms_vector
from .joints.fluxes import through_links
from .joints.periodic import Periodic
from .system import System
from .terms import natural
from .terms.measures import Place
from .terms.term import Term


def totals(
    forms: Sequence[ExtendedForm],
    setting: Setting,
    rows: Constraints,
    components: Sequence[int],
    given: Array,
    about: Array | None,
) -> Array:
    """Compute ``∫ σ·n`` or ``∫ σ·n ⊗ (x − about)`` over some facets. Collective.

    Args:
        forms: Linear forms that add up to the residual. They must be made with ``all_rows=True``.
        setting: The setting of the forms.
        rows: The constraints on their test space.
        components: The flat components of that space.
        given: Marks the exterior facets to integrate over.
        about: The point of the moments, or ``None`` for the totals.

    Returns:
        The integrals, of shape ``(components, 1)``, or with a point ``(components, gdim)``.
    """
    measures = setting.measures
    dofs = rows.dofs
    if any(isinstance(field_of(rows.V.ufl_element(), c), PiolaField) for c in components):
        raise NotImplementedError(
            "A reaction needs Lagrange elements, but this field has H(curl) or H(div) elements. "
            "Integrate a flux with pefem_dolfinx.integrate."
        )
    measures.load(f for form in forms for f in form.prepared.functions)
    residual = sum((form.vector() for form in forms), np.zeros(dofs.size))
    integrals = [integral for form in forms for integral in form.integrals]
    residual = residual - through_links(integrals, rows, setting)

    # The test function has its value at ξ on the true boundary at η, so the arms end at η.
    def eta(index: Array, s: Array) -> Array:
        return rows.boundary.eta.at(index, s)[0]

    result = []
    for component in components:
        mask = requested(rows, component, given)
        direct, wanted = _direct_terms(integrals, rows, component, mask, setting.k)
        directional = [part.mask for part in rows.directional if component in part.components]
        constrained = np.any([rows.constrained[component], *directional], axis=0)
        values = terms_vector(rows.V, wanted, measures)
        values *= dofs.sum([(dofs.on(component, mask), 1.0)]) > 0
        remainder = residual - terms_vector(rows.V, direct, measures)
        values += shared_remainder(rows, component, remainder, constrained, mask)
        result.append(weighted_sums(rows, component, values, mask, about, eta))
    return rows.V.mesh.comm.allreduce(np.array(result))


def weighted_sums(
    rows: Constraints,
    component: int,
    values: Array,
    mask: Array,
    about: Array | None,
    points: Callable[[Array, Array], Array],
) -> Array:
    """Return this rank's sum of the dofs' ``values``, or their sums times the arms. Collective.

    The values must vanish outside the facets in ``mask``. The arms are the coefficients of the
    function ``points − about`` on those facets, where ``points`` is a map like ``Facets.xi``.
    """
    dofs = rows.dofs
    if about is None:
        return values[: dofs.owned].sum(keepdims=True)
    field = field_of(rows.V.ufl_element(), component)
    index = np.flatnonzero(mask)
    s = simplex.lattice(field.tdim - 1, field.degree)
    with collective(rows.V.mesh.comm):
        r = points(index, s) - about[:, None, None]  # (gdim, facets, points)
    arms = np.einsum("fnp,gfp->gfn", field.interpolators(s)[dofs.facets.local[index]], r)
    at = dofs.on(component, index)
    shares = values / np.maximum(dofs.sum([(at, 1.0)]), 1)  # of each facet at a dof
    return (arms * shares[at]).sum((1, 2))


def requested(rows: Constraints, component: int, given: Array) -> Array:
    """Return the facets whose flux counts, for the ``given`` ones. Collective.

    The flux of an unconstrained side of an interface passes to the opposite side.
    """
    if (interface := rows.boundary.interface) is None:
        return given
    return given | (interface.with_twins(given) & ~rows.constrained[component])


def shared_remainder(
    rows: Constraints, component: int, remainder: Array, constrained: Array, mask: Array
) -> Array:
    """Return the part of each dof's ``remainder`` that the facets in ``mask`` get. Collective.

    The ``constrained`` facets at a dof get equal parts.
    """
    dofs = rows.dofs
    around = dofs.sum([(dofs.on(component, constrained), 1.0)])
    share = dofs.sum([(dofs.on(component, constrained & mask), 1.0)])
    # The flux through an interface cancels between the duplicates of a dof.
    remainder = np.where(share > 0, dofs.over_duplicates(remainder), 0)
    return remainder * share / np.maximum(dofs.over_duplicates(around), 1)


def _direct_terms(
    integrals: Sequence[Integral], rows: Constraints, component: int, mask: Array, k: int
) -> tuple[list[Term], list[Term]]:
    """Return the terms of ``σ·n + b`` on all constrained facets, and of ``σ·n`` on ``mask``."""
    constrained = rows.constrained[component]
    direct = []
    wanted = []
    for integral in integrals:
        program = integral.tested_with([component])
        on = integral.mask & mask
        # σ·n is integrated where it is unknown. Elsewhere it is −b.
        term = natural.traction(integral, program, integral.mask & constrained, Place.SURFACE, k)
        direct.append(term)
        if integral.volume:
            wanted.append(replace(term, index=np.flatnonzero(on & constrained)))
        else:
            wanted.append(replace(term, index=np.flatnonzero(on & ~constrained), sign=-1.0))
        for part in rows.directional:
            if part.directions is not None and component in part.components:
                where = on & part.mask & ~constrained
                term = natural.reaction(integral, part.directions, where, Place.SURFACE, k)
                wanted.append(replace(term, sign=1.0))
    return direct, wanted


def select(
    system: System, mask: Array, V: fem.FunctionSpace | None
) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
    """Return the block, flat components and value shape of the field for a reaction. Collective.

    The field is ``V`` if that is given, and otherwise the only field that is constrained on the
    facets in ``mask``.
    """
    periodic = [c.covered for rows in system.rows for c in rows.joints if isinstance(c, Periodic)]
    if anywhere(system.comm, mask & np.any(periodic, axis=0)):
        raise ValueError(
            "Some of these facets have a periodic condition, whose flux is no reaction. Integrate "
            "the flux there with pefem_dolfinx.integrate, or take its mean over the cell."
        )
    found = []
    for block, (space, rows) in enumerate(zip(system.spaces, system.rows, strict=True)):
        if V is not None:
            if space.contains(V):
                found.append((block, components_of(space, V), tuple(V.value_shape)))
            continue
        for field in fields(space.ufl_element()):
            directional = [p.mask for p in rows.declared if p.directions and p.field is field]
            if anywhere(
                system.comm, np.vstack([rows.constrained[list(field.slots)], *directional]) & mask
            ):
                found.append((block, tuple(field.slots), field.shape))
    if len(found) == 1:
        return found[0]
    if V is not None:
        raise ValueError(
            "V is not a space of this problem. Pass one of the problem's spaces, or a subspace "
            "W.sub(i) of one."
        )
    if found:
        raise ValueError("Several fields are constrained on these facets. Choose one with V=.")
    raise ValueError(
        "No Dirichlet, slip or tangential condition is imposed on these facets, so there is no "
        "reaction. Integrate the flux there with pefem_dolfinx.integrate."
    )
