"""The terms that move a form's natural conditions to the true boundary.

In the residual ``∫ σ:∇v + s·v dx + ∫ b·v ds``, a ``dx`` integral supplies σ and s, and a ``ds``
integral supplies b. docs/method.md derives the conservative and the pointwise terms.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._pointwise import Program
from ..._support.arrays import Array
from ..analysis.integrals import Integral
from .blend import Blend
from .measures import Place, Rule
from .term import Directions, Term

NATURAL = ("conservative", "pointwise")


def check_natural(natural: str) -> None:
    """Raise ``ValueError`` if ``natural`` is not a known way to impose natural conditions."""
    if natural not in NATURAL:
        raise ValueError(f"natural must be one of {NATURAL}, not {natural!r}.")


def conservative(
    integral: Integral, program: Program, mask: Array, moved: Array, k: int
) -> Iterator[Term]:
    """Yield ``∫ σ(Eu):∇ṽ + s(Eu)·ṽ`` over the slivers, or ``∫ b·ṽ`` over the true boundary."""
    if integral.volume:
        yield Term(
            program, Rule(Place.SLIVER, k, 2 * k), np.flatnonzero(mask & moved), integral.sampling
        )
    else:
        yield Term(
            program, Rule(Place.SURFACE, k, integral.surface_degree(k)), np.flatnonzero(mask)
        )


def by_parts(integral: Integral, program: Program, mask: Array, k: int) -> Iterator[Term]:
    """Yield the sliver term with each sliver integrated by parts, so ``ṽ`` needs no derivative.

    That is ``∫ (s − div σ)·ṽ`` over the slivers, plus the flux through the true boundary, minus the
    flux through the facets.
    """
    yield Term(program.strong_residual(), Rule(Place.SLIVER, k, 2 * k), np.flatnonzero(mask))
    yield traction(integral, program, mask, Place.SURFACE, k)
    yield replace(traction(integral, program, mask, Place.XI, k), sign=-1.0)


def blended(integral: Integral, program: Program, blend: Blend, k: int) -> Iterator[Term]:
    """Yield the blend's term, ``(1 − ω) ∫ (s − div σ)·(v̄ − ṽ)`` over the slivers."""
    if len(index := blend.index[integral.mask[blend.index]]):
        # For a sampled integrand, SampledBatch takes the divergence of the projected polynomial.
        program = program if integral.sampling else program.strong_residual()
        yield Term(program, Rule(Place.SLIVER, k, 2 * k), index, integral.sampling, blend=blend)


def pointwise(
    integral: Integral, program: Program, mask: Array, moved: Array, place: Place, k: int
) -> Iterator[Term]:
    """Yield the paper's ``∫ [σ(Eu)(η)·n + b(Eu, η, n) − σ(u)·n_h]·v`` over the facets."""
    if integral.volume:
        yield without_patch_fit(traction(integral, program, mask & moved, place, k))
        yield replace(traction(integral, program, mask & moved, Place.XI, k), sign=-1.0)
    else:
        rule = Rule(place, k, integral.surface_degree(k))
        yield without_patch_fit(Term(program, rule, np.flatnonzero(mask)))


def without_patch_fit(term: Term) -> Term:
    """Return the term with each cell's own polynomial however wide the gap, as in the paper."""
    return replace(term, rule=replace(term.rule, patch_fitted=False))


def traction(integral: Integral, program: Program, mask: Array, place: Place, k: int) -> Term:
    """Return this integral's part of ``∫ (σ·n + b)·v``, which a natural condition sets to zero."""
    degree = integral.surface_degree(k)
    part = program.only(lambda key: bool(key[0].derivative) == integral.volume)
    return Term(
        part, Rule(place, k, degree), np.flatnonzero(mask), integral.sampling, flux=integral.volume
    )


def reaction(integral: Integral, along: Directions, mask: Array, place: Place, k: int) -> Term:
    """Return ``−∫ P (σ·n + b)·v``, which frees the traction in the constrained directions."""
    program = integral.tested_with(along.components)
    return replace(traction(integral, program, mask, place, k), sign=-1.0, along=along)


def sliding(
    integral: Integral,
    components: tuple[int, ...],
    normals: Array,
    mask: Array,
    place: Place,
    k: int,
) -> Iterator[Term]:
    """Yield ``−(I − m mᵀ) ∫ n nᵀ (σ·n + b) φ``, for the normal ``m`` at the node of each ``φ``.

    The contact pressure on a curved joint has a small resultant across ``m``, which these terms
    remove. ``normals`` has the shape ``(exterior facets, nodes, gdim)``.
    """

    def column(axis: int, n: Array) -> Array:
        """Return the matrix that gives every test component this entry of ``n nᵀ t``."""
        return np.broadcast_to(n[axis] * n, (len(n), *n.shape))

    term = traction(
        replace(integral, sampling=None), integral.tested_with(components), mask, place, k
    )
    for axis in range(len(components)):
        scale = {
            c: (i == axis) - normals[..., i] * normals[..., axis] for i, c in enumerate(components)
        }
        yield replace(
            term, sign=-1.0, along=Directions(components, partial(column, axis)), scale=scale
        )
