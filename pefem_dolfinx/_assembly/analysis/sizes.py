"""Estimate the sizes of a matrix's terms, field by field, at a sample of cell midpoints."""

from collections import defaultdict

import numpy as np

from ..._extension.fields import Field, field_of
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..matrix import Forms
from .character import sampled_midpoints

Unknown = tuple[int, Field]
"""The index of a block, and one field of that block's space."""


def term_sizes(
    forms: Forms,
) -> tuple[dict[Unknown, Array], dict[Unknown, Array], dict[tuple[Unknown, Unknown], Array]]:
    """Evaluate the coefficients of a matrix's ``dx`` terms at sampled cell midpoints. Collective.

    Returns:
        The mass coefficient of each unknown, the diffusion coefficient of each unknown, and for
        each pair of test and trial unknowns the largest magnitude of a coefficient of their
        first-order terms. Each array has shape ``(cells, 1)``.
    """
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
