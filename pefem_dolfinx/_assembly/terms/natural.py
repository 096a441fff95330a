"""The terms that move a form's natural conditions to the true boundary.

With the residual ``∫ σ:∇v + s·v dx + ∫ b·v ds``, a ``dx`` integral holds σ and s, and a ``ds``
integral holds b. docs/method.md derives both forms.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._pointwise import Program
from ..._support.arrays import Array
from ..analysis.integrals import Integral
from .blend import Blend
from .measures import Place, Rule
from .term import Directions, Term

NATURAL = ("conservative", "pointwise")


def check_natural(natural: str) -> None:
    """Refuse an unknown name."""
    if natural not in NATURAL:
        raise ValueError(f"natural must be one of {NATURAL}, not {natural!r}.")


def conservative(
    integral: Integral, program: Program, mask: Array, moved: Array, k: int
) -> Iterator[Term]:
    """``∫ σ(Eu):∇ṽ + s(Eu)·ṽ`` over the slivers, and ``∫ b·ṽ`` over the true boundary."""
    if integral.volume:
        yield Term(
            program, Rule(Place.SLIVER, k, 2 * k), np.flatnonzero(mask & moved), integral.sampling
        )
    else:
        yield Term(
            program, Rule(Place.SURFACE, k, integral.surface_degree(k)), np.flatnonzero(mask)
        )


def by_parts(integral: Integral, program: Program, mask: Array, k: int) -> Iterator[Term]:
    """The slivers' term with each sliver integrated by parts, which needs no derivative of ``ṽ``.

    That is ``∫ (s − div σ)·ṽ`` over the slivers, plus the flux through the true boundary, less
    that through the facets.
    """
    yield Term(program.strong_residual(), Rule(Place.SLIVER, k, 2 * k), np.flatnonzero(mask))
    yield traction(integral, program, mask, Place.SURFACE, k)
    yield replace(traction(integral, program, mask, Place.XI, k), sign=-1.0)


def blended(integral: Integral, program: Program, blend: Blend, k: int) -> Iterator[Term]:
    """``(1 − ω) ∫ (s − div σ)·(v̄ − ṽ)`` over the slivers."""
    if len(index := blend.index[integral.mask[blend.index]]):
        # Of samples, the divergence is that of their polynomial.
        program = program if integral.sampling else program.strong_residual()
        yield Term(program, Rule(Place.SLIVER, k, 2 * k), index, integral.sampling, blend=blend)


def pointwise(
    integral: Integral, program: Program, mask: Array, moved: Array, place: Place, k: int
) -> Iterator[Term]:
    """The paper's ``∫ [σ(Eu)(η)·n + b(Eu, η, n) − σ(u)·n_h]·v`` over the facets."""
    if integral.volume:
        yield as_in_paper(traction(integral, program, mask & moved, place, k))
        yield replace(traction(integral, program, mask & moved, Place.XI, k), sign=-1.0)
    else:
        rule = Rule(place, k, integral.surface_degree(k))
        yield as_in_paper(Term(program, rule, np.flatnonzero(mask)))


def as_in_paper(term: Term) -> Term:
    """The term with each cell's own polynomial, however far the boundary is."""
    return replace(term, rule=replace(term.rule, patch_fitted=False))


def traction(integral: Integral, program: Program, mask: Array, place: Place, k: int) -> Term:
    """This integral's share of ``∫ (σ·n + b)·v``, which a natural condition sets to zero."""
    degree = integral.surface_degree(k)
    part = program.only(lambda key: bool(key[0].derivative) == integral.volume)
    return Term(
        part, Rule(place, k, degree), np.flatnonzero(mask), integral.sampling, flux=integral.volume
    )


def reaction(integral: Integral, along: Directions, mask: Array, place: Place, k: int) -> Term:
    """``−∫ P (σ·n + b)·v``, which leaves only the rest of the traction prescribed."""
    program = integral.tested_with(along.components)
    return replace(traction(integral, program, mask, place, k), sign=-1.0, along=along)
