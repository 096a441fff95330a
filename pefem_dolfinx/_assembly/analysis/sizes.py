"""The sizes of the terms of a matrix, field by field, at some cells' midpoints."""

from collections import defaultdict

import numpy as np

from ..._extension.fields import Field, field_of
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..matrix import Forms
from .character import sampled_midpoints

Unknown = tuple[int, Field]
"""A block and one of its fields."""


def term_sizes(
    forms: Forms,
) -> tuple[dict[Unknown, Array], dict[Unknown, Array], dict[tuple[Unknown, Unknown], Array]]:
    """At some midpoints: each unknown's mass and diffusion, and the size of first-order terms."""
    msh = next(iter(forms.values())).spaces[0].mesh
    points = sampled_midpoints(msh)
    zero = np.zeros((len(points.cells), 1))
    mass: dict[Unknown, Array] = defaultdict(lambda: zero)
    diffusion: dict[Unknown, Array] = defaultdict(lambda: zero)
    coupling: dict[tuple[Unknown, Unknown], Array] = {}
    with collective(msh.comm):
        for blocks, form in forms.items():
            for integral in (i for i in form.integrals if i.volume and len(zero)):
                covered = True if integral.cells is None else integral.cells[points.cells, None]
                for key, value in integral.program(points).items():
                    row, column = (
                        (block, field_of(V.ufl_element(), jet.component))
                        for block, V, jet in zip(blocks, form.spaces, key, strict=True)
                    )
                    value = np.where(covered, value, zero)
                    order = len(key[0].derivative) + len(key[1].derivative)
                    if order == 1:
                        coupling[row, column] = np.maximum(
                            coupling.get((row, column), 0), abs(value)
                        )
                    elif row == column and key[0][1:] == key[1][1:]:
                        sums = diffusion if order else mass
                        sums[row] = sums[row] + value
    return mass, diffusion, coupling
